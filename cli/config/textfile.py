"""Text files as people save them."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..running import Failure, note

MAX_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, label: str) -> str:
    """UTF-8, -16 or -32, with any line ends. A legacy code page cannot be told, so is refused."""
    if len(data) > MAX_BYTES:
        raise Failure(f"{label} is over {MAX_BYTES:,} bytes. Is it the right file?", 2)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise Failure(f"{label}, line {line}: this is not UTF-8. Save it as UTF-8.", 2) from None
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return decode(file.read(MAX_BYTES + 1), str(path))
    except OSError as error:
        raise Failure(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def first_line(path: Path) -> str:
    return read(path).strip("\n").partition("\n")[0]


def password(path: Path) -> str:
    """The first line. Spaces at its ends are kept, since a password may have them."""
    line = first_line(path)
    if not line.strip():
        raise Failure(f"The password file {path} is empty. Put the password on its first line.", 2)
    for place, character in (("begins with", line[0]), ("ends in", line[-1])):
        if character.isspace():
            what = "tab" if character == "\t" else "space"
            note(f"The password in {path} {place} a {what}. Remove it, unless it belongs there.")
    return line


def _lookalike(text: str, error: Exception) -> str | None:
    """Word processors and web pages put in spaces and quotes that only look like TOML's."""
    place = re.search(r"line (\d+), column (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    character = line[int(place[2]) - 1 :][:1] if place else ""
    if character and not character.isascii():
        return f"That is a {unicodedata.name(character, 'special character').lower()}. Retype it."
    return None


class Table:
    """A TOML table whose mistakes name the file, the key and what is allowed."""

    def __init__(self, path: Path, name: str, values: object) -> None:
        self.path, self.name = path, name
        if not isinstance(values, dict):
            raise Failure(f"{path}: {name} must be a table, written [{name}].", 2)
        self.values: dict[str, Any] = values

    @classmethod
    def load(cls, path: Path) -> "Table":
        text = read(path)
        try:
            return cls(path, "", tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            advice = """Write TOML, as in key = "value", with 'single quotes' around backslashes."""
            raise Failure(f"{path}: {error}. {_lookalike(text, error) or advice}", 2) from None

    def allow(self, keys: Collection[str]) -> "Table":
        """Refuse other keys. Letter case, and - for _, make no difference."""
        spelt = {key.lower().replace("-", "_"): key for key in self.values}
        for key, spelling in spelt.items():
            if key not in keys:
                raise self.mistake(spelling, f"is not a setting. Allowed: {', '.join(keys)}")
        if twice := self.values.keys() - set(spelt.values()):
            raise self.mistake(twice.pop(), "is set twice. Keep one")
        return Table(self.path, self.name, {key: self.values[s] for key, s in spelt.items()})

    def table(self, key: str) -> "Table":
        return Table(self.path, self._full(key), self.values.get(key, {}))

    def tables(self, key: str) -> "dict[str, Table]":
        parent = self.table(key)
        return {name: parent.table(name) for name in parent.values}

    def mistake(self, key: str, complaint: str) -> Failure:
        return Failure(f"{self.path}: {self._full(key)} {complaint}.", 2)

    def _full(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key
