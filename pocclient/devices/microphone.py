"""A microphone."""

import asyncio
import contextlib
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator

import numpy as np

from ..audio.channels import Downmix
from ..audio.pcm import Audio
from ..audio.resample import NO_SAMPLES
from .endpoint import LOOK_AGAIN, MAX_SECONDS, Bell, Endpoint, decibels


class Microphone(Endpoint):
    """`async with Microphone("usb") as microphone: async for audio in microphone: ...`

    A plain `with` and `for` work too. `device` is a name, part of one, or None for the default.
    With `rescan`, devices plugged in since the program started are found too. Audio comes `block`
    seconds at a time, and iteration raises AudioError if the device vanishes.
    """

    def __init__(
        self, device: str | None = None, *, rescan: bool = False, block: float = 0.02
    ) -> None:
        super().__init__("microphone", device, rescan, block)
        self.glitches = 0
        """How often audio was lost because we or the system were late."""
        self.interruptible = False
        """Whether another device's `rescan` may leave a gap here. It always may while `paused`."""
        self._block = block
        self._blocks: deque[bytes] = deque(maxlen=math.ceil(MAX_SECONDS / block))
        self._latest = b""
        self._on_block: Callable[[], object] = lambda: None
        self._paused = False
        self._resumed_at = 0.0
        self._downmix = Downmix(1)

    @property
    def paused(self) -> bool:
        """While set, what is heard is dropped at once, which saves most of the CPU."""
        return self._paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        if self._paused and not paused:
            self._resumed_at = time.monotonic()
            self._blocks.clear()
        self._paused = paused
        self._bell.ring()

    @property
    def level(self) -> float:
        """The loudness at this moment in dBFS, also while paused."""
        return decibels(np.frombuffer(self._latest, np.int16) if self._latest else NO_SAMPLES)

    def __iter__(self) -> Iterator[Audio]:
        ready = Bell()
        self._on_block = ready.ring
        while self._is_open:
            while self._blocks:
                yield self._convert(self._blocks.popleft())
            if not ready.wait(LOOK_AGAIN) and self._is_open:
                self._check()

    async def __aiter__(self) -> AsyncIterator[Audio]:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()

        self._on_block = lambda: _call_on(loop, ready.set)
        watching = asyncio.create_task(self.watch())
        watching.add_done_callback(lambda _: ready.set())
        try:
            while not watching.done():
                ready.clear()
                while self._blocks:
                    yield self._convert(self._blocks.popleft())
                await ready.wait()
            watching.result()
        finally:
            watching.cancel()

    async def deliver(self, on_audio: Callable[[Audio], object]) -> None:
        """Call `on_audio` with each block, on this loop. It costs less than iterating."""
        loop = asyncio.get_running_loop()
        failure: asyncio.Future[None] = loop.create_future()

        def hand_over() -> None:
            try:
                while self._blocks and not failure.done():
                    on_audio(self._convert(self._blocks.popleft()))
            except Exception as error:
                failure.set_exception(error)

        self._on_block = lambda: _call_on(loop, hand_over)
        hand_over()
        watching = asyncio.create_task(self.watch())
        try:
            await asyncio.gather(watching, failure)
        finally:
            watching.cancel()
            failure.cancel()

    def _convert(self, block: bytes) -> Audio:
        return Audio(self._downmix.mix(np.frombuffer(block, np.int16)), self._stream.rate)

    def _prepare(self) -> None:
        self._downmix = Downmix(self._stream.channels)

    def _step(self) -> None:
        stream = self._stream
        if self._paused:
            # Sleep for most of the card's buffer, since waking is what costs.
            self._bell.wait(0.7 * stream.latency)
            block, _ = stream.read(max(1, stream.available()))
            self._latest = block
            if self._paused:
                return
            since_resuming = math.ceil((time.monotonic() - self._resumed_at) * stream.rate)
            block = block[-2 * stream.channels * max(1, since_resuming) :]
            # Make it a whole block, or each later one would wait for the next to fill a packet.
            short = -len(block) // (2 * stream.channels) % round(self._block * stream.rate)
            block = bytes(2 * stream.channels * short) + block
        else:
            block, overflowed = stream.read(round(self._block * stream.rate))
            self.glitches += overflowed or len(self._blocks) == self._blocks.maxlen
            self._latest = block
        if not self._paused:
            is_unread = len(self._blocks) == self._blocks.maxlen
            self._blocks.append(block)
            if not is_unread:
                self._on_block()

    def _is_busy(self) -> bool:
        return not (self._paused or self.interruptible)


def _call_on(loop: asyncio.AbstractEventLoop, callback: Callable[[], object]) -> None:
    with contextlib.suppress(RuntimeError):  # The loop has closed.
        loop.call_soon_threadsafe(callback)
