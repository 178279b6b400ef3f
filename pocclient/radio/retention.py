"""How long recordings are kept, and how much room they may take."""

import math
import re
from dataclasses import dataclass
from typing import Self

from ..errors import InvalidArgument

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
_BYTES = {f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)}
_BYTES |= {f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)}


@dataclass(frozen=True)
class Retention:
    seconds: float = math.inf
    size: float = math.inf

    @classmethod
    def parse(cls, text: str) -> Self:
        """A bare "m" is refused: read as minutes, it would delete what was meant to last months."""
        limits: dict[str, float] = {}
        for part in str(text).lower().split(","):
            found = re.fullmatch(r"\s*([0-9]+(?:\.[0-9]+)?)\s*([a-z]+)\s*", part)
            number, unit = (float(found[1]), found[2]) if found else (0.0, "")
            kind, units = ("seconds", _SECONDS) if unit in _SECONDS else ("size", _BYTES)
            if not number or unit not in units or kind in limits:
                raise InvalidArgument(
                    f"Cannot keep {text!r}. Give an age in s, min, h, d, w or y, a size in kB, MB, "
                    "GB or TB, or one of each, as in 30d, 2GB or 30d,2GB."
                )
            limits[kind] = number * units[unit]
        return cls(**limits)

    @property
    def interval(self) -> float:
        """How often to look for recordings that have grown too old."""
        return max(1.0, min(3600.0, self.seconds / 20))
