"""What a session hears, as an aiortc track."""

import asyncio
from collections.abc import AsyncIterable
from fractions import Fraction

import av
import numpy as np
from aiortc.mediastreams import MediaStreamError, MediaStreamTrack

from .pcm import Audio
from .resample import Resampler, to_frame

RATE = 48000
FRAME = 960
MAX_BUFFERED = RATE


class ListeningTrack(MediaStreamTrack):
    """Gives a 20 ms frame every 20 ms, silent between bursts, as recorders and peers expect."""

    kind = "audio"

    def __init__(self, bursts: AsyncIterable[AsyncIterable[Audio]]) -> None:
        super().__init__()
        self._bursts = bursts
        self._collector: asyncio.Task[None] | None = None
        self._buffer = bytearray()
        self._taken = asyncio.Event()
        self._talking = False
        self._flowing = False
        self._started = 0.0
        self._position = 0

    async def recv(self) -> av.AudioFrame:
        loop = asyncio.get_running_loop()
        if self._collector is None and self.readyState == "live":
            self._collector = loop.create_task(self._collect())
            self._started = loop.time()
        await asyncio.sleep(self._started + self._position / RATE - loop.time())
        if self._collector is None or (self._collector.done() and not self._buffer):
            self.stop()
        if self.readyState != "live":
            raise MediaStreamError
        frame = to_frame(np.frombuffer(self._take().ljust(2 * FRAME, b"\0"), np.int16), RATE)
        frame.pts, frame.time_base = self._position, Fraction(1, RATE)
        self._position += FRAME
        return frame

    def stop(self) -> None:
        if self._collector is not None:
            self._collector.cancel()
        super().stop()

    def _take(self) -> bytes:
        # Start with a frame in hand: the playout's clock and ours do not tick together.
        needed = FRAME if self._flowing else 2 * FRAME
        self._flowing = len(self._buffer) >= 2 * needed
        if self._talking and not self._flowing:
            return b""
        data = bytes(self._buffer[: 2 * FRAME])
        del self._buffer[: 2 * FRAME]
        self._taken.set()
        return data

    async def _collect(self) -> None:
        async for burst in self._bursts:
            self._talking = True
            resampler = Resampler(RATE)
            async for frame in burst:
                self._buffer += resampler.convert(frame.samples, frame.rate).tobytes()
                while len(self._buffer) > 2 * MAX_BUFFERED:
                    self._taken.clear()
                    await self._taken.wait()
            self._buffer += resampler.flush().tobytes()
            self._talking = False
