"""What microphones and speakers share: opening, closing, and noticing that they are gone."""

import asyncio
import contextlib
import math
import queue
import threading
import time
from typing import Self

from ..audio import portaudio
from ..audio.resample import Samples
from ..audio.worker import Worker
from ..errors import AudioError
from ..rtp.pauses import level

SILENT = -96.0
MAX_SECONDS = 15
"""So much is kept for a program that is busy elsewhere."""
LOOK_AGAIN = 0.25
_STARTING = 3.0
_STALLED = 1.0
"""A device that has not worked for this long is gone."""


class Bell:
    """Wakes one thread, for a fraction of what threading.Event costs."""

    def __init__(self) -> None:
        self._rings: queue.SimpleQueue[bool] = queue.SimpleQueue()

    def ring(self) -> None:
        if self._rings.empty():
            self._rings.put(True)

    def wait(self, seconds: float) -> bool:
        try:
            return self._rings.get(timeout=seconds)
        except queue.Empty:
            return False


class Endpoint:
    def __init__(
        self, kind: portaudio.Kind, device: str | None, rescan: bool, block: float
    ) -> None:
        self._kind, self._rescan = kind, rescan
        self._stream = portaudio.Stream(kind, device, self._is_busy, block)
        self._bell = Bell()
        self._is_open = False
        self._thread: threading.Thread | None = None
        self._gone_at = 0.0

    @property
    def name(self) -> str:
        return self._stream.name

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, *exception: object) -> None:
        self._close()

    async def __aenter__(self) -> Self:
        try:
            async with Worker() as worker:
                await worker.run(self._open)
        except asyncio.CancelledError:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            async with Worker() as worker:
                await worker.run(self._close)
        except asyncio.CancelledError:
            self._close()  # Standard error is silenced while a stream closes, so see it through.
            raise

    async def watch(self) -> None:
        """Wait until the device vanishes, and raise AudioError."""
        while True:
            await asyncio.sleep(max(0, self._gone_at - time.monotonic()))
            if self._is_overdue():
                # A second look: if the whole process was suspended, the device is not at fault.
                await asyncio.sleep(LOOK_AGAIN)
                if self._is_overdue():
                    raise self._gone()

    def _open(self) -> None:
        with portaudio.lock:  # A close that follows a cancelled open waits here.
            self._stream.open(rescan=self._rescan)
            self._prepare()
            self._is_open, self._gone_at = True, time.monotonic() + _STARTING
            self._thread = threading.Thread(target=self._run, name=f"pocclient-{self._kind}")
            self._thread.daemon = True
            self._thread.start()

    def _close(self) -> None:
        if portaudio.lock.acquire(timeout=_STARTING):
            portaudio.lock.release()
        self._is_open = False
        self._bell.ring()
        if self._thread:
            self._thread.join(_STARTING)  # A driver whose device has vanished may never return.

    def _run(self) -> None:
        portaudio.hush_this_thread()
        with contextlib.closing(self._stream):
            while self._is_open:
                try:
                    self._step()
                    self._gone_at = time.monotonic() + _STALLED
                except AudioError:
                    time.sleep(LOOK_AGAIN / 5)

    def _check(self) -> None:
        """What `watch` does, for a caller that blocks."""
        if not self._is_open:
            raise AudioError(f"The {self._kind} is closed. Use it inside its `with` block.")
        if self._is_overdue():
            time.sleep(LOOK_AGAIN)
            if self._is_overdue():
                raise self._gone()

    def _is_overdue(self) -> bool:
        return time.monotonic() >= self._gone_at and not self._stream.restarting

    def _gone(self) -> AudioError:
        return AudioError(f"The {self._kind} {self.name!r} is gone. Plug it in again.")

    def _prepare(self) -> None:
        """The device's rate and channels are known now, and its thread is yet to start."""
        raise NotImplementedError

    def _step(self) -> None:
        """Move one block to or from the device, in its thread."""
        raise NotImplementedError

    def _is_busy(self) -> bool:
        """Whether something would be lost if the device were closed and opened now."""
        raise NotImplementedError


def decibels(samples: Samples) -> float:
    loudness = level(samples)
    return max(SILENT, 20 * math.log10(loudness / 32768)) if loudness else SILENT
