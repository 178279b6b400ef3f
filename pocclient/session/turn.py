"""One press of ours, from the request to the end of the burst."""

import asyncio
from dataclasses import dataclass

from .. import events
from ..audio import sources
from ..audio.pcm import Audio
from ..errors import FloorDenied, FloorRevoked, FloorTimeout, NotConnected, PocError
from ..tbcp import RevokeReason
from .driver import Driver

Outcome = events.Granted | events.Denied | events.Cancelled

WRITE_AHEAD = 1.0
"""`write` waits while this much audio is unsent, which keeps a long file out of memory."""


@dataclass
class Turn:
    """What has become of a press so far."""

    outcome: Outcome | None = None
    ending: events.Released | events.Revoked | None = None
    sent: float = 0.0
    cut_short: bool = False

    @property
    def over(self) -> bool:
        return self.ending is not None or isinstance(self.outcome, events.Denied | events.Cancelled)

    def loss(self, closed: bool) -> PocError:
        """The error for audio that could not be sent."""
        if closed:
            return NotConnected(
                f"The session closed after {self.sent:.1f} s of audio were sent. "
                "Let the talk finish before you leave the block."
            )
        if isinstance(self.ending, events.Revoked):
            return FloorRevoked(self.ending.reason, self.sent, self.ending.retry_after)
        return FloorRevoked(RevokeReason.NO_PERMISSION, self.sent)


def refusal(outcome: events.Denied | events.Cancelled) -> PocError:
    """The error for a request that failed."""
    if isinstance(outcome, events.Denied):
        return FloorDenied(outcome.reason, outcome.phrase, outcome.retry_after)
    match outcome.cause:
        case events.CancelCause.NOT_CONNECTED:
            return NotConnected(
                "Cannot talk: the session is closed, reconnecting or on standby. "
                "Wait for a Joined or Connected event."
            )
        case events.CancelCause.TIMED_OUT:
            return FloorTimeout("The server did not answer the request for the floor. Try again.")
    return FloorTimeout("The request for the floor was dropped before its turn. Try again.")


class Floor:
    """The right to talk, inside `async with session.talk()`."""

    def __init__(self, driver: Driver, turn: Turn) -> None:
        self._driver = driver
        self._turn = turn

    @property
    def sent(self) -> float:
        """The seconds of audio that have gone out."""
        return self._turn.sent if self._turn.over else self._driver.core.transmitter.sent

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
            await driver.when(lambda: turn.over or driver.core.transmitter.buffered < WRITE_AHEAD)
            if turn.over:
                raise turn.loss(driver.leaving)
            driver.core.write(Audio(audio.samples[start : start + step], audio.rate), driver.now())
            driver.update()
