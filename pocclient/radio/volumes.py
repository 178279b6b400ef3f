"""A volume for each talker, remembered in a file."""

import json
import os
import threading
from pathlib import Path

from ..errors import AudioError
from ..model import Talker
from .options import MAX_VOLUME, AnyPath

MAX_TALKERS = 1000
_MAX_BYTES = 2_000_000


class TalkerVolumes:
    """The file is a JSON object of percentages. Several radios may share it."""

    def __init__(self, path: AnyPath | None) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._percents: dict[str, int] = {}
        self._saving = threading.Lock()

    def of(self, talker: Talker) -> int:
        return self._percents.get(_key(talker), 100) if self._percents else 100

    def set(self, talker: Talker, percent: int) -> None:
        self._percents = _with(self._percents, _key(talker), percent)

    def load(self) -> None:
        self._percents = self._read() | self._percents

    def save(self, talker: Talker) -> None:
        """Change only this talker in the file, and never write over one that cannot be read."""
        if self._path is None:
            return
        with self._saving:
            percents = _with(self._read(), _key(talker), self.of(talker))
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                draft = self._path.with_name(f"{self._path.name}.{os.getpid()}")
                draft.write_text(json.dumps(percents, indent=1) + "\n")
                draft.replace(self._path)
            except OSError as error:
                raise AudioError(
                    f"Cannot remember volumes in {self._path}: {error.strerror}."
                ) from None

    def _read(self) -> dict[str, int]:
        if self._path is None:
            return {}
        try:
            with self._path.open("rb") as file:
                data = file.read(_MAX_BYTES)
            found = json.loads(data) if data.strip() else {}
            if isinstance(found, dict) and all(map(_is_percentage, found.values())):
                return {name: round(percent) for name, percent in found.items()}
            cause = f"it must give a number from 0 to {MAX_VOLUME} for each name"
        except FileNotFoundError:
            return {}
        except OSError as error:
            cause = str(error.strerror)
        except (ValueError, RecursionError) as error:
            cause = f"it is not JSON in UTF-8 ({error})"
        raise AudioError(f"Cannot read the volumes in {self._path}: {cause}. Mend or delete it.")


def _key(talker: Talker) -> str:
    """A talker who gave no address has a made-up one, which is new at each start."""
    has_address = talker.uri and not talker.uri.endswith(".invalid")
    return str(talker.uri if has_address else talker)


def _with(percents: dict[str, int], key: str, percent: int) -> dict[str, int]:
    others = [(name, value) for name, value in percents.items() if name != key]
    return dict((others + [(key, percent)] * (percent != 100))[-MAX_TALKERS:])


def _is_percentage(value: object) -> bool:
    return isinstance(value, int | float) and 0 <= value <= MAX_VOLUME
