"""One WAV file for each burst, and an index of them."""

import asyncio
import contextlib
import itertools
import json
import os
import re
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pocclient import Audio, Burst

from .running import Failure

INDEX = "index.jsonl"
FLUSH_SECONDS = 0.2


class Recorder:
    """Writes each burst as it comes, so that a kill leaves a playable file."""

    def __init__(self, folder: Path, on_error: Callable[[str], None]) -> None:
        self._folder = folder
        self._on_error = on_error
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / INDEX).open("ab").close()
        except OSError as error:
            raise Failure(
                f"Cannot record in {folder}: {error.strerror}. Choose another folder."
            ) from None

    async def record(self, burst: Burst, channel: str) -> dict[str, Any] | None:
        """Return the index entry, with the file's whole path; or report why there is none."""
        path = None
        try:
            path = await asyncio.to_thread(self._reserve, burst)
            await _write_live(path, burst)
            audio = await burst.audio()
            entry = describe(burst, audio, channel)
            await asyncio.to_thread(self._finish, path, audio, entry)
        except OSError as error:
            with contextlib.suppress(OSError):
                if path and path.stat().st_size <= len(_header(0, 0)):
                    path.unlink()
            self._on_error(f"Cannot record in {self._folder}: {error.strerror}. The call goes on.")
            return None
        return entry | {"file": str(path)}

    def _reserve(self, burst: Burst) -> Path:
        label = re.sub(r"[\W_]+", "-", str(burst.talker).removeprefix("sip:"))[:40].strip("-")
        label = label.encode(sys.getfilesystemencoding(), "ignore").decode(errors="ignore")
        stem = f"{burst.started:%Y%m%dT%H%M%S.%f}"[:-3] + f"Z-{label or 'unknown'}"
        for number in itertools.count(1):
            path = self._folder / (f"{stem}.wav" if number == 1 else f"{stem}-{number}.wav")
            with contextlib.suppress(FileExistsError):
                path.touch(exist_ok=False)
                break
        return path

    def _finish(self, path: Path, audio: Audio, entry: dict[str, Any]) -> None:
        # The whole burst also has the packets that came too late to be played.
        draft = path.with_suffix(".part")
        try:
            draft.write_bytes(_header(audio.rate, len(audio)) + bytes(audio))
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        line = json.dumps({"file": path.name} | entry).encode() + b"\n"
        with (self._folder / INDEX).open("a+b") as index:
            # A line that a full disk cut short must not spoil the next.
            index.seek(max(0, index.tell() - 1))
            index.write(line if index.read(1) in (b"", b"\n") else b"\n" + line)


def describe(burst: Burst, audio: Audio, channel: str) -> dict[str, Any]:
    return {
        "time": burst.started.isoformat(timespec="milliseconds"),
        "channel": channel,
        "talker": {"uri": burst.talker.uri, "name": burst.talker.name},
        "duration": round(audio.duration, 3),
        "loss": round(burst.loss, 4),
        "packets": burst.packets,
        "codec": burst.codec,
    }


async def _write_live(path: Path, burst: Burst) -> None:
    frames: list[Audio] = []
    async for frame in burst:
        frames.append(frame)
        if sum(held.duration for held in frames) >= FLUSH_SECONDS:
            await asyncio.to_thread(_append, path, Audio.join(frames))
            frames.clear()


def _append(path: Path, audio: Audio) -> None:
    with path.open("r+b") as file:
        start = len(_header(0, 0))
        if file.seek(0, os.SEEK_END) == 0:
            file.write(_header(audio.rate, 0))
        file.write(bytes(audio))
        count = (file.tell() - start) // 2
        # The samples first: the header must never promise more than there is.
        file.seek(0)
        file.write(_header(audio.rate, count))


def _header(rate: int, samples: int) -> bytes:
    size = 2 * samples
    format_chunk = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, rate, 2 * rate, 2, 16)
    riff = struct.pack("<4sI4s", b"RIFF", 36 + size, b"WAVE")
    return riff + format_chunk + struct.pack("<4sI", b"data", size)
