"""One turn of somebody else's speech."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import datetime, timedelta

from ..audio.codecs import CODECS
from ..audio.codecs.base import Decoder
from ..audio.inputs import File
from ..audio.pcm import Audio
from ..audio.worker import Worker
from ..model import Talker
from ..rtp import playout
from ..rtp.reception import Reception
from ..rtp.recording import record


class Burst:
    """Iterate it for live frames, or await `audio()` for all of it.

    It holds the packets, not the sound: every reader decodes for itself, from the start and at
    its own pace, so a slow one loses nothing and holds nobody up.
    """

    def __init__(
        self, reception: Reception, started: datetime, closed: Callable[[], Awaitable[None]]
    ) -> None:
        self.started = started - timedelta(seconds=reception.age)
        """When the first packet arrived, or a late burst was said, in UTC."""
        self._reception = reception
        self._closed = closed

    @property
    def talker(self) -> Talker:
        """Who is talking. The name may become known after the burst has begun."""
        return self._reception.talker

    @property
    def codec(self) -> str:
        return self._reception.format.codec

    @property
    def packets(self) -> int:
        """How many packets have arrived so far."""
        return len(self._reception.packets)

    @property
    def duration(self) -> float:
        """The seconds that those span. It takes no decoding."""
        return self._reception.duration

    @property
    def repaired(self) -> int:
        """How many packets were lost, and came when we asked again."""
        return self._reception.repaired

    @property
    def late(self) -> bool:
        """It was said while we were out of reach."""
        return self._reception.late

    @property
    def behind(self) -> float:
        """The seconds that live playing still has to catch up."""
        return self._reception.behind

    @property
    def loss(self) -> float:
        """The share of the packets so far that never arrived."""
        lost = self._reception.lost
        return lost / (lost + self.packets)

    async def __aiter__(self) -> AsyncIterator[Audio]:
        """Yield frames of up to 20 ms, each when it should sound, with losses concealed."""
        loop = asyncio.get_running_loop()
        decoder = self._decoder()
        player = playout.Playout(self._reception, decoder, loop.time())
        while not player.finished:
            await asyncio.sleep(player.due - loop.time())
            if len(samples := player.pull()):
                yield Audio(samples, decoder.rate)

    async def ended(self) -> None:
        """Wait until the burst is over, and no more of it can come."""
        await self._closed()

    async def audio(self) -> Audio:
        """Wait for the end, and return the whole burst, with packets too late to play live."""
        await self._closed()
        async with Worker() as worker:
            return await worker.run(self._recording)

    async def save(self, path: File, *, format: str | None = None) -> None:
        """Wait for the end, and write a file in `format` or as its extension says."""
        audio = await self.audio()
        async with Worker() as worker:
            await worker.run(lambda: audio.save(path, format=format))

    def __repr__(self) -> str:
        return f"<Burst from {self.talker}, {self.packets} {self.codec} packets>"

    def _recording(self) -> Audio:
        decoder = self._decoder()
        return Audio(record(self._reception, decoder), decoder.rate)

    def _decoder(self) -> Decoder:
        return CODECS[self.codec].decoder(self._reception.format)
