"""One WAV file for each burst, written as it comes."""

import asyncio
import contextlib
import dataclasses
import logging
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from ..audio.pcm import Audio
from ..errors import AudioError, InvalidArgument
from ..model import Talker
from ..session.burst import Burst
from .archive import Archive, Draft
from .retention import Retention

FLUSH_SECONDS = 0.2

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """A burst that has ended. `file` is None if it was not kept."""

    file: Path | None
    time: datetime
    channel: str
    talker: Talker
    duration: float
    loss: float
    packets: int
    codec: str
    late: bool
    repaired: int

    @classmethod
    async def of(cls, burst: Burst, channel: str) -> Self:
        """Wait for the end of `burst`, and describe it without keeping it."""
        await burst.ended()
        return cls._so_far(burst, channel, burst.duration)

    def to_json(self) -> dict[str, Any]:
        """The keys of a line of the index, with `file` as a whole path."""
        return dataclasses.asdict(self) | {
            "file": self.file and str(self.file),
            "time": self.time.isoformat(timespec="milliseconds"),
            "talker": {"uri": self.talker.uri, "name": self.talker.name},
        }

    @classmethod
    def _so_far(cls, burst: Burst, channel: str, duration: float = 0.0) -> Self:
        return cls(
            file=None,
            time=burst.started,
            channel=channel,
            talker=burst.talker,
            duration=round(duration, 3),
            loss=round(burst.loss, 4),
            packets=burst.packets,
            codec=burst.codec,
            late=burst.late,
            repaired=burst.repaired,
        )


class Recorder:
    """Keeps bursts in `folder`, and lists them in its index.jsonl.

    `keep` is an age such as "30d", a size such as "2GB", or both with a comma between. Bursts
    shorter than `min_length` seconds are not kept. A disk that fails later is told to `on_error`
    and raises nothing, so that the call goes on.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        keep: str | None = None,
        min_length: float = 0.0,
        on_error: Callable[[str], None] = log.warning,
    ) -> None:
        if not (isinstance(min_length, int | float) and min_length >= 0):
            raise InvalidArgument(f"min_length is {min_length!r}; give 0 or more seconds.")
        self._retention = Retention() if keep is None else Retention.parse(keep)
        self._archive = Archive(Path(folder), self._retention)
        self._min_length = min_length
        self._on_error = on_error
        try:
            self._archive.open()
        except OSError as error:
            raise AudioError(
                f"Cannot record in {folder}: {error.strerror}. Choose another folder."
            ) from None

    async def record(self, burst: Burst, channel: str) -> Recording:
        """Write `burst` until it ends. The file is playable all along, even after a kill."""
        try:
            entry = Recording._so_far(burst, channel).to_json()
            draft = await asyncio.to_thread(self._archive.begin, _stem(burst), entry)
            with contextlib.closing(draft):
                # A late burst comes far quicker than it would play.
                if not burst.late:
                    await _write_live(draft, burst, channel)
                # The whole burst also has the packets that came too late to be played.
                audio = await burst.audio()
                recording = Recording._so_far(burst, channel, audio.duration)
                if audio.duration < self._min_length:
                    await asyncio.to_thread(draft.discard)
                    return recording
                await asyncio.to_thread(self._archive.finish, draft, audio, recording.to_json())
        except OSError as error:
            folder = self._archive.folder
            self._on_error(f"Cannot record in {folder}: {error.strerror}. The call goes on.")
            return await Recording.of(burst, channel)
        await self._prune()
        return dataclasses.replace(recording, file=draft.path)

    async def expire(self) -> None:
        """Run until cancelled, so that old recordings also go while nobody talks."""
        while True:
            await asyncio.sleep(self._retention.interval)
            await self._prune()

    async def _prune(self) -> None:
        try:
            if self._archive.needs_pruning:
                await asyncio.to_thread(self._archive.prune)
        except OSError as error:
            folder = self._archive.folder
            self._on_error(f"Cannot delete old recordings in {folder}: {error.strerror}.")


def _stem(burst: Burst) -> str:
    label = re.sub(r"[\W_]+", "-", str(burst.talker).removeprefix("sip:"))[:40].strip("-")
    label = label.encode(sys.getfilesystemencoding(), "ignore").decode(errors="ignore")
    return f"{burst.started:%Y%m%dT%H%M%S.%f}"[:-3] + f"Z-{label or 'unknown'}"


async def _write_live(draft: Draft, burst: Burst, channel: str) -> None:
    frames: list[Audio] = []
    held = 0.0
    async for frame in burst:
        frames.append(frame)
        held += frame.duration
        if held >= FLUSH_SECONDS:
            entry = Recording._so_far(burst, channel).to_json()
            await asyncio.to_thread(draft.append, Audio.join(frames), entry)
            frames, held = [], 0.0
