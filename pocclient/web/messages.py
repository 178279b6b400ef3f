"""What a page may say on its socket. Times are seconds on the page's own clock."""

import json
from dataclasses import dataclass, field, fields
from typing import Any

from .. import ParseError

MAX_BYTES = 32_768


@dataclass(frozen=True)
class Join:
    """The first message. `ticket` asks for the session that the page had before it lost us."""

    offer: str
    name: str = ""
    user: str = ""
    password: str = field(default="", repr=False)
    ticket: str = field(default="", repr=False)


@dataclass(frozen=True)
class Press:
    """The page opened its microphone, for the `number`th time."""

    number: int
    at: float


@dataclass(frozen=True)
class Hold:
    """The button is still down."""


@dataclass(frozen=True)
class Release:
    """The button is up, and the microphone is closed from `at` on."""

    at: float


@dataclass(frozen=True)
class Replay:
    """Play this recent burst again. Any number that names none stops a replay."""

    burst: int


Message = Join | Press | Hold | Release | Replay

_KINDS: dict[str, type[Message]] = {
    kind.__name__.lower(): kind for kind in (Join, Press, Hold, Release, Replay)
}


def parse(text: str) -> Message:
    try:
        values = json.loads(text)
        kind = _KINDS[values["type"]]
        known = [each for each in fields(kind) if each.name in values]
        return kind(**{each.name: _checked(values[each.name], each.type) for each in known})
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ParseError("The gateway did not understand this page. Reload it.") from None


def _checked(value: Any, kind: object) -> Any:
    if kind is str and isinstance(value, str):
        value.encode()  # JSON can spell half of a surrogate pair, which no header could carry.
        return value
    if kind is not str and type(value) in (int, kind) and 0 <= value < 2**53:
        return value
    raise ValueError
