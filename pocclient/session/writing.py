"""Writing audio into a turn, as fast as it can be sent."""

import asyncio

from ..audio import sources
from ..audio.pcm import Audio
from .driver import Driver
from .turn import Turn

WRITE_AHEAD = 1.0
"""Writing waits while this much audio is unsent, which keeps a long file out of memory."""


class Floor:
    """The right to talk, inside `async with session.talk()`."""

    def __init__(self, driver: Driver, turn: Turn) -> None:
        self._driver = driver
        self._turn = turn

    @property
    def sent(self) -> float:
        """The seconds of audio that have gone out."""
        return self._turn.delivery.sent

    async def write(self, source: sources.Source) -> None:
        """Queue anything that `say` takes, waiting whenever a second of it is still unsent.

        Raises FloorRevoked if the floor is lost.
        """
        if isinstance(source, Audio):
            await self._write(source)
            return
        # In a task, so that losing the floor also ends the wait for a slow source.
        copying = asyncio.create_task(self._copy(source))
        lost = self._driver.when(lambda: self._turn.over)
        try:
            await asyncio.wait([copying, lost], return_when=asyncio.FIRST_COMPLETED)
        finally:
            lost.cancel()
            if copying.cancel():
                await asyncio.wait([copying])
        if copying.cancelled():
            raise self._turn.loss(self._driver.leaving)
        copying.result()

    async def _copy(self, source: sources.Source) -> None:
        pieces = sources.stream(source)
        try:
            async for audio in pieces:
                await self._write(audio)
        finally:
            await pieces.aclose()

    async def _write(self, audio: Audio) -> None:
        driver, turn = self._driver, self._turn
        step = round(audio.rate * WRITE_AHEAD / 2)
        for start in range(0, len(audio), step):
            await driver.when(
                lambda: turn.over or driver.core.talking.transmitter.buffered < WRITE_AHEAD
            )
            if turn.over:
                raise turn.loss(driver.leaving)
            driver.core.talking.write(
                Audio(audio.samples[start : start + step], audio.rate), driver.now()
            )
            driver.update()
