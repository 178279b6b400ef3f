"""A folder of recordings and its index, which several programs may share. Everything blocks."""

import contextlib
import itertools
import json
import logging
import math
import os
import stat
import struct
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from ..audio.pcm import Audio
from .retention import Retention

if sys.platform != "win32":
    import fcntl

log = logging.getLogger(__name__)

INDEX = "index.jsonl"
NOTE = ".unfinished"
"""Lies beside a recording, with its index line so far, until the index has that line."""

Entry = dict[str, Any]

_HEADER_SIZE = 44
_MAX_NOTE = 65536
_turns = threading.Lock()


class Draft:
    """A recording under way. Its note stays locked for as long as its writer lives."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._note = path.with_suffix(NOTE).open("wb", buffering=0)
        _lock(self._note.fileno(), wait=False)

    def describe(self, entry: Entry) -> None:
        # In one write that covers the last, so that a kill never leaves half of it.
        length = self._note.tell()
        self._note.seek(0)
        self._note.write(_line(self.path, entry).ljust(length))

    def append(self, audio: Audio, entry: Entry) -> None:
        with self.path.open("r+b") as file:
            if file.seek(0, os.SEEK_END) == 0:
                file.write(_header(audio.rate, 0))
            file.write(bytes(audio))
            count = (file.tell() - _HEADER_SIZE) // 2
            # The samples first: the header must never promise more than there is.
            file.seek(0)
            file.write(_header(audio.rate, count))
        self.describe(entry)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self.forget()

    def forget(self) -> None:
        self._note.close()
        self.path.with_suffix(NOTE).unlink(missing_ok=True)

    def close(self) -> None:
        """If it is unfinished and holds any sound, the next start will index it."""
        with contextlib.suppress(OSError):
            if not self._note.closed and self.path.stat().st_size <= _HEADER_SIZE:
                self.discard()
        self._note.close()


@dataclass(frozen=True)
class _Listed:
    time: float
    size: int
    name: str


class Archive:
    def __init__(self, folder: Path, retention: Retention) -> None:
        self.folder = folder
        self._index = folder / INDEX
        self._retention = retention
        self._pruned_at = -math.inf
        self._unread = 0

    @property
    def needs_pruning(self) -> bool:
        # Others may write here too, so a size can only be known by looking.
        limits = self._retention
        is_due = time.monotonic() >= self._pruned_at + limits.interval / 2
        return limits.size < math.inf or (limits.seconds < math.inf and is_due)

    def open(self) -> None:
        """Make the folder, index what a killed program left, and delete what is too old."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._index.open("ab").close()
        with self._turn():
            for note in sorted(self.folder.glob(f"*{NOTE}")):
                with contextlib.suppress(OSError):
                    self._recover(note)
        if self.needs_pruning:
            self.prune()

    def begin(self, stem: str, entry: Entry) -> Draft:
        with self._turn():
            for number in itertools.count(1):
                path = self.folder / (f"{stem}.wav" if number == 1 else f"{stem}-{number}.wav")
                with contextlib.suppress(FileExistsError):
                    path.touch(exist_ok=False)
                    break
            with contextlib.ExitStack() as undo:
                undo.callback(path.unlink)
                draft = Draft(path)
                undo.callback(draft.forget)
                draft.describe(entry)
                undo.pop_all()
        return draft

    def finish(self, draft: Draft, audio: Audio, entry: Entry) -> None:
        _replace(draft.path, _header(audio.rate, len(audio)) + bytes(audio))
        with self._turn():
            self._add(draft.path, entry)
            draft.forget()

    def prune(self) -> None:
        """Delete the oldest files that the index lists, with their lines, down to the limits."""
        self._pruned_at = time.monotonic()
        with self._turn():
            lines = [(line, self._listed(line)) for line in self._lines()]
            files = {listed.name: listed for _, listed in lines if listed}.values()
            size, oldest = sum(each.size for each in files), time.time() - self._retention.seconds
            by_age = sorted(files, key=lambda each: each.time)
            deleted = set()
            for each in by_age:
                # The newest was asked for a moment ago, even if it alone is over the size.
                if each.time < oldest or (size > self._retention.size and each is not by_age[-1]):
                    (self.folder / each.name).unlink(missing_ok=True)
                    size -= each.size
                    deleted.add(each.name)
            if deleted:
                kept = (line for line, listed in lines if not listed or listed.name not in deleted)
                _replace(self._index, b"".join(kept))
        unread = sum(bool(line.strip()) and not listed for line, listed in lines)
        if unread > self._unread:
            self._unread = unread
            log.warning(
                "%d lines of %s cannot be read, so their files are kept. "
                "It must be UTF-8, with one JSON object on each line.",
                unread,
                self._index,
            )

    def _lines(self) -> list[bytes]:
        try:
            return self._index.read_bytes().splitlines(keepends=True)
        except FileNotFoundError:
            return []

    def _listed(self, line: bytes) -> _Listed | None:
        """None unless the line is one of ours, and names a WAV file in this very folder."""
        try:
            entry = json.loads(line.decode("utf-8-sig", "replace"))
            name, when = entry["file"], datetime.fromisoformat(entry["time"]).timestamp()
            if Path(name).name != name or not name.endswith(".wav"):
                return None
            try:
                status = os.lstat(self.folder / name)
            except FileNotFoundError:
                return _Listed(when, 0, name)
        except (ValueError, LookupError, TypeError, OSError, OverflowError, RecursionError):
            return None
        return _Listed(when, status.st_size, name) if stat.S_ISREG(status.st_mode) else None

    def _add(self, path: Path, entry: Entry) -> None:
        line = _line(path, entry)
        with self._index.open("a+b") as index:
            # A line that a full disk cut short must not spoil the next.
            index.seek(max(0, index.tell() - 1))
            index.write(line if index.read(1) in (b"", b"\n") else b"\n" + line)

    def _recover(self, note: Path) -> None:
        path = note.with_suffix(".wav")
        if sys.platform == "win32":
            note.rename(note)  # Fails while the writer has it open.
        with note.open("rb") as file:
            if not _lock(file.fileno(), wait=False):
                return
            try:
                entry = json.loads(file.read(_MAX_NOTE))
            except (ValueError, RecursionError):
                return
        if not isinstance(entry, dict) or entry.get("file") != path.name:
            return
        name = json.dumps(path.name).encode()
        if path.exists() and not any(name in line and self._listed(line) for line in self._lines()):
            if duration := _mend(path):
                self._add(path, entry | {"duration": round(duration, 3), "cut": True})
            else:
                path.unlink()
        path.with_suffix(".part").unlink(missing_ok=True)
        note.unlink()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Keep other threads, and where the system can other programs, away from the index."""
        with _turns, contextlib.ExitStack() as held:
            if sys.platform != "win32":
                folder = os.open(self.folder, os.O_RDONLY)
                held.callback(os.close, folder)
                _lock(folder, wait=True)
            yield


def _lock(descriptor: int, *, wait: bool) -> bool:
    """False if somebody else has it. A file system without locks is used without."""
    if sys.platform != "win32":
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


def _line(path: Path, entry: Entry) -> bytes:
    return json.dumps(entry | {"file": path.name}).encode() + b"\n"


def _replace(path: Path, data: bytes) -> None:
    part = path.with_suffix(".part")
    try:
        part.write_bytes(data)
        with contextlib.suppress(OSError):
            part.chmod(stat.S_IMODE(path.stat().st_mode))
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def _mend(path: Path) -> float:
    """Make the header count every sample, and return the length in seconds."""
    with path.open("r+b") as file:
        rate = int.from_bytes(file.read(_HEADER_SIZE)[24:28], "little")
        count = (file.seek(0, os.SEEK_END) - _HEADER_SIZE) // 2
        if count <= 0 or not 0 < rate < 2**30:
            return 0.0
        file.seek(0)
        file.write(_header(rate, count))
    return count / rate


def _header(rate: int, samples: int) -> bytes:
    size = 2 * samples
    format_chunk = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, rate, 2 * rate, 2, 16)
    riff = struct.pack("<4sI4s", b"RIFF", 36 + size, b"WAVE")
    return riff + format_chunk + struct.pack("<4sI", b"data", size)
