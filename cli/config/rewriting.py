"""Changing a TOML file that a person also edits: all at once or not at all, comments kept."""

import codecs
import contextlib
import copy
import os
import re
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from ..running import Failure
from . import textfile
from .textfile import Table

Document = MutableMapping[str, Any]

_HEADER = re.compile(r"""\s*(\[[\w\s."'-]+\])\s*(#.*)?""")
_MARKED = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF32_LE: "utf-32-le"}
_MARKED |= {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def inline(values: dict[str, Any]) -> Document:
    """A table that is written on one line."""
    table = tomlkit.inline_table()
    table.update(values)
    return table


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other `poc` commands from changing the file between our reading and our writing."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            # The folder, since the file itself is replaced. A missing one is reported later.
            with contextlib.suppress(OSError):
                folder = os.open(path.resolve().parent, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX)
        yield


def rewrite(
    path: Path, change: Callable[[Document], None], check: Callable[[Table], object] | None = None
) -> None:
    """Apply `change` to the file, if `check` raises nothing at the result."""
    exists = path.exists()
    wanted = copy.deepcopy(Table.load(path).values) if exists else {}
    change(wanted)
    if check:
        check(Table(path, "", wanted))
    text = None
    with contextlib.suppress(TOMLKitError, ValueError, KeyError):
        edited = _edited(textfile.read(path) if exists else "", change)
        text = edited if _pruned(tomllib.loads(edited)) == _pruned(wanted) else None
    if text is None:
        advice = "Give each entry a [heading] of its own, and try again"
        raise Failure(f"Cannot change {path} and keep all that it says. {advice}.")
    write(path, _encoded_like(path.read_bytes() if exists else b"", text))


def write(path: Path, data: bytes) -> None:
    """Replace the file in one step, readable only by its owner."""
    real = path.resolve()
    try:
        with contextlib.ExitStack() as cleanup:
            descriptor, draft = tempfile.mkstemp(dir=real.parent, prefix=f".{real.name}.")
            cleanup.callback(Path(draft).unlink, missing_ok=True)
            with open(descriptor, "wb") as file:
                # Root edits the file of a service that runs as somebody else.
                if sys.platform != "win32" and os.getuid() == 0 and real.exists():
                    os.fchown(descriptor, real.stat().st_uid, real.stat().st_gid)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, real)
    except OSError as error:
        raise Failure(f"Cannot write {path}: {error.strerror}.") from None


def spelling(table: Document, key: str) -> str:
    """The setting `key` as this table writes it."""
    return next((own for own in table if own.lower().replace("-", "_") == key), key)


def put(table: Document, key: str, value: object) -> None:
    """Set a setting; None removes it."""
    if value is not None:
        table[spelling(table, key)] = value
    elif spelling(table, key) in table:
        del table[spelling(table, key)]


def add_entry(document: Document, section: str, name: str, entry: dict[str, Any]) -> None:
    """Add [section.name]."""
    section = spelling(document, section)
    items = document.body if isinstance(document, tomlkit.TOMLDocument) else []
    if any(key and key.key == section and key.is_dotted() for key, _ in items):
        document[section][name] = inline(entry)  # A heading would capture the lines after it.
    elif section in document:
        document[section][name] = entry
    else:
        document[section] = {name: entry}


def _edited(text: str, change: Callable[[Document], None]) -> str:
    """tomlkit counts the comments above a heading to the table before it, where they would be
    removed with that table or parted from their heading. So they are lifted out meanwhile."""
    lines, lifted = _lift(text.split("\n") if text else [])
    document = tomlkit.parse("".join(f"{line}\n" for line in lines))
    change(document)
    result: list[str] = []
    for line in [*tomlkit.dumps(document).rstrip("\n").split("\n"), None]:
        heading = _heading(line)
        if heading is None:
            result.append(line or "")
            continue
        while result and not result[-1].strip():
            result.pop()
        if heading not in lifted:
            result += [""] if any(result) else []
        # Comments above a heading that has gone come before the next one.
        while heading in lifted:
            above = lifted.pop(next(iter(lifted)))
            result += above if any(above) or heading not in lifted else []
        result += [] if line is None else [line]
    return "\n".join(result).strip("\n") + "\n"


def _lift(lines: list[str]) -> tuple[list[str], dict[str, list[str]]]:
    """Part the lines into those that stay, and the comments above each heading."""
    kept: list[str] = []
    lifted: dict[str, list[str]] = {}
    for line in [*lines, None]:
        if (heading := _heading(line)) is not None:
            start = len(kept)
            while start and kept[start - 1].strip()[:1] in ("", "#"):
                start -= 1
            # Comments that touch the table before, and end in a blank line, are that table's.
            blanks = [at for at in range(start, len(kept)) if not kept[at].strip()]
            start = blanks[0] if blanks and start else start
            if kept[:start] or line is not None:
                lifted[heading], kept = kept[start:], kept[:start]
        kept += [] if line is None else [line]
    return kept, lifted


def _heading(line: str | None) -> str | None:
    """The end of the file counts as one."""
    if line is None:
        return ""
    return match[1] if (match := _HEADER.fullmatch(line)) else None


def _pruned(document: Document) -> Document:
    """A section whose last entry has gone may have gone with it."""
    return {key: value for key, value in document.items() if value != {}}


def _encoded_like(original: bytes, text: str) -> bytes:
    mark = next((mark for mark in _MARKED if original.startswith(mark)), b"")
    if b"\r" in original:
        text = text.replace("\n", "\r\n")
    return mark + text.encode(_MARKED.get(mark, "utf-8"))
