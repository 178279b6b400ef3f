"""Microphones and speakers, each opened at its own rate and channel count."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Any, Self

import numpy as np

from ..audio import portaudio
from ..audio.pcm import Audio
from ..audio.portaudio import Device, devices
from ..audio.resample import Resampler, Samples
from ..audio.worker import Worker
from ..errors import AudioError
from ..rtp.pauses import SILENCE, PauseDetector, level

__all__ = ["Device", "Microphone", "Speaker", "devices"]

_STARTING = 3.0
_STALLED = 1.0
"""A device that has not called for this long is gone."""
_SPEAKER_BLOCK = 0.010
_MAX_BLOCKS = 200
_MAX_SECONDS = 2
_GUARD = 0.004
"""Speech waits this long before it starts, so that the next frame may be a little late."""
_WIDE_GUARD = 0.010
_WARY_SECONDS = 20
"""A gap shows that the machine is busy, so the wide guard is kept for this long after one."""
_SPARE_SECONDS = 0.5
"""What never leaves the queue in this long is needless delay."""
_END_BLOCKS = 5
"""A gap of this many blocks is the end of a stream."""


class _Endpoint:
    """Opening, closing and watching a device."""

    def __init__(
        self, kind: portaudio.Kind, device: str | None, rescan: bool, block: float
    ) -> None:
        self.glitches = 0
        """How often audio was lost because we or the system were late."""
        self._kind, self._rescan = kind, rescan
        self._stream = portaudio.Stream(kind, device, self._callback, self._is_busy, block)
        self._gone_at = 0.0

    @property
    def name(self) -> str:
        return self._stream.name

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        try:
            async with Worker() as worker:
                await worker.run(lambda: self._stream.open(rescan=self._rescan))
        except asyncio.CancelledError:
            await self.__aexit__()
            raise
        self._gone_at = time.monotonic() + _STARTING
        return self

    async def __aexit__(self, *exception: object) -> None:
        # A driver whose device has vanished may never return.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_STARTING), Worker() as worker:
                await worker.run(self._stream.close)

    async def watch(self) -> None:
        """Wait until the device vanishes, and raise AudioError."""
        while True:
            await asyncio.sleep(max(0, self._gone_at - time.monotonic()))
            # A second look: if the whole process was suspended, the device is not at fault.
            await asyncio.sleep(_STALLED / 5)
            if time.monotonic() >= self._gone_at:
                raise AudioError(f"The {self._kind} {self.name!r} is gone. Plug it in again.")

    def _callback(self, buffer: Any, frames: int, timing: Any, status: Any) -> None:
        raise NotImplementedError

    def _is_busy(self) -> bool:
        return True


class Microphone(_Endpoint):
    """`async with Microphone("usb") as microphone: async for audio in microphone: ...`

    `device` is a name, part of one, or None for the default. With `rescan`, devices plugged in
    since the program started are found too. Audio comes `block` seconds at a time, and
    iteration raises AudioError if the device vanishes.
    """

    def __init__(
        self, device: str | None = None, *, rescan: bool = False, block: float = 0.02
    ) -> None:
        super().__init__("microphone", device, rescan, block)
        self.paused = False
        """While set, what is heard is dropped at once, which saves most of the CPU."""
        self._blocks: deque[bytes] = deque(maxlen=_MAX_BLOCKS)
        self._ready = asyncio.Event()

    async def __aiter__(self) -> AsyncIterator[Audio]:
        watching = asyncio.create_task(self.watch())
        watching.add_done_callback(lambda _: self._ready.set())
        try:
            while not watching.done():
                await self._ready.wait()
                self._ready.clear()
                while self._blocks:
                    yield self._convert(self._blocks.popleft())
            watching.result()
        finally:
            watching.cancel()

    def _convert(self, block: bytes) -> Audio:
        samples, channels = np.frombuffer(block, np.int16), self._stream.channels
        if channels > 1:
            # Only the first two: the other inputs of a large card are rarely plugged in.
            samples = (samples[::channels] >> 1) + (samples[1::channels] >> 1)
        return Audio(samples, self._stream.rate)

    def _callback(self, buffer: Any, frames: int, timing: Any, status: Any) -> None:
        self._gone_at = time.monotonic() + _STALLED
        if self.paused:
            return
        self.glitches += bool(status) or len(self._blocks) == _MAX_BLOCKS
        self._blocks.append(bytes(buffer))
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._ready.set)

    def _is_busy(self) -> bool:
        return False


class Speaker(_Endpoint):
    """`async with Speaker() as speaker: speaker.play(frame)`. Arguments as for Microphone."""

    def __init__(self, device: str | None = None, *, rescan: bool = False) -> None:
        super().__init__("speaker", device, rescan, _SPEAKER_BLOCK)
        self.volume = 1.0
        self._resampler: Resampler | None = None
        self._speech = bytearray()
        self._overlay = bytearray()
        self._starts_at = self._played_at = 0.0
        self._wary_until = 0.0
        self._short_blocks = _END_BLOCKS
        self._last_block = bytearray()
        self._pauses = PauseDetector()
        self._surplus = 0
        self._least_left = self._newest_size = 0
        self._measured_at = 0.0

    def play(self, frame: Audio) -> None:
        """Queue the next frame of a live stream, such as a Burst. Give each when it is due."""
        stream, now = self._stream, time.monotonic()
        if self._resampler is None or self._resampler.rate != stream.rate:
            self._resampler = Resampler(stream.rate)
        samples = self._resampler.convert(frame.samples, frame.rate)
        if not self._speech and now > self._played_at + _END_BLOCKS * _SPEAKER_BLOCK:
            self._starts_at, self._surplus, self._least_left = now + self._guard(now), 0, 0
        data = self._for_device(self._trim(samples, now))
        self._played_at, self._newest_size = now, len(data)
        self._speech += data
        del self._speech[: -_MAX_SECONDS * stream.rate * 2 * stream.channels]

    def overlay(self, sound: Audio | None) -> None:
        """Mix a whole sound, such as a tone, over the stream. It replaces the last; None stops."""
        samples = None if sound is None else sound.resample(self._stream.rate).samples
        self._overlay = bytearray(b"" if samples is None else self._for_device(samples))

    def _guard(self, now: float) -> float:
        return _WIDE_GUARD if now < self._wary_until else _GUARD

    def _trim(self, samples: Samples, now: float) -> Samples:
        """Take needless delay out in pauses: a hiccup or a slow sound card clock leaves some."""
        rate, sample_size = self._stream.rate, 2 * self._stream.channels
        if now > self._measured_at + _SPARE_SECONDS:
            self._surplus = self._least_left // sample_size
            self._least_left, self._measured_at = len(self._speech), now
        if self._surplus < _GUARD * rate:
            self._pauses.skip()
            return samples
        self._pauses.add(level(samples), len(samples) / rate)
        cut = min(self._surplus, len(samples)) if self._pauses.in_pause else 0
        self._surplus -= cut
        self._least_left = max(0, self._least_left - sample_size * cut)
        return samples[cut:]

    def _for_device(self, samples: Samples) -> bytes:
        if self.volume != 1:
            samples = (samples * self.volume).clip(-32768, 32767).astype(np.int16)
        return samples.repeat(self._stream.channels).tobytes()

    def _callback(self, buffer: Any, frames: int, timing: Any, status: Any) -> None:
        now, size = time.monotonic(), len(buffer)
        self._gone_at = now + _STALLED
        data = bytearray()
        if self._speech and now >= self._starts_at:
            data = self._speech[:size]
            del self._speech[:size]
            if status or self._was_interrupted():
                self.glitches += 1
                self._wary_until = now + _WARY_SECONDS
            self._last_block = data
            # A frame that has only just come is not spare, or trimming would eat the guard.
            just_come = self._newest_size if now < self._played_at + self._guard(now) else 0
            self._least_left = min(self._least_left, max(0, len(self._speech) - just_come))
        self._short_blocks = 0 if len(data) == size else self._short_blocks + 1
        data = data.ljust(size, b"\0")
        if overlay := self._overlay:
            mixed = np.frombuffer(data, np.int16).astype(np.int32)
            mixed += np.frombuffer(overlay[:size].ljust(size, b"\0"), np.int16)
            del overlay[:size]
            data = bytearray(mixed.clip(-32768, 32767).astype(np.int16).tobytes())
        buffer[:] = data

    def _was_interrupted(self) -> bool:
        """Whether the stream goes on after a gap too short to be its end, and not in silence."""
        gap = 0 < self._short_blocks < _END_BLOCKS
        return gap and level(np.frombuffer(self._last_block, np.int16)) > SILENCE

    def _is_busy(self) -> bool:
        return bool(self._speech or self._overlay)
