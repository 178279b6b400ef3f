"""One `say`: a source, sent over as many turns as it takes."""

import asyncio
import contextlib
from collections.abc import Callable

from .. import events
from ..audio import sources
from ..errors import AudioError, FloorRevoked, PocError, ServerLost
from ..model import State
from ..rtp.pauses import PauseDetector, level
from ..tbcp import DenyReason, Priority, RevokeReason
from .driver import Driver
from .script import Script
from .turn import CONCEALED, Turn, refusal
from .turns import Place, Turns
from .writing import WRITE_AHEAD

STALL = 2.0
"""After this much silence from the source, others may have the floor."""
MAX_STALL = 30.0
PAUSE_SEARCH = 5.0
"""This long before the talk limit, a whole speech begins to look for a pause to break in."""
LAST_MOMENT = 0.5
RETRY = 0.5
MAX_FRUITLESS = 60
"""Turns in a row that get nothing said, with a free floor and a server that answers."""
OVERLAP = 0.02
"""Said again after a cut, for what the encoder still held."""

_SILENT_TOO_LONG = (RevokeReason.OCCUPIED_TOO_LONG, RevokeReason.NO_PERMISSION)
_LASTING_DENIALS = (DenyReason.LISTEN_ONLY, DenyReason.OTHER)


async def say(
    driver: Driver, turns: Turns, source: sources.Source, priority: Priority, *, whole: bool
) -> float:
    async with Script(source, PAUSE_SEARCH if whole else 0.0, driver.update) as script:
        await driver.when(lambda: not script.stalled or driver.core.closed)
        if script.is_finished():
            raise AudioError("There is no audio to say. Check the source.")
        with turns.lined_up(priority, gives_way=True) as place:
            return await Speech(driver, turns, place, script, whole).run()


class Speech:
    def __init__(
        self, driver: Driver, turns: Turns, place: Place, script: Script, whole: bool
    ) -> None:
        self._driver, self._core = driver, driver.core
        self._turns, self._place = turns, place
        self._script, self._whole = script, whole
        self._pauses = PauseDetector()
        self._sent = self._holes = 0.0
        self._fruitless = 0

    async def run(self) -> float:
        script = self._script
        while not script.is_finished():
            start = script.position
            async with self._turns.take(self._place) as turn:
                gave_way = isinstance(turn.outcome, events.Granted) and await self._fill(turn)
            self._sent += turn.delivery.sent
            await self._after(turn, start, gave_way)
            await self._wait(lambda: not script.stalled or self._is_stopped(), MAX_STALL - STALL)
            if script.stalled or (self._place.stopped and not script.is_finished()):
                raise self._stop_error()
        if self._holes > CONCEALED:
            raise ServerLost(RevokeReason.NO_PERMISSION, script.position, undelivered=self._holes)
        return self._sent

    async def _fill(self, turn: Turn) -> bool:
        """Write until the turn should end. Return whether it was cut for a higher priority."""
        script, core = self._script, self._core

        def is_cut() -> bool:
            return turn.over or self._turns.must_give_way(self._place)

        def has_room() -> bool:
            return not script.stalled and core.talking.transmitter.buffered < WRITE_AHEAD

        while await self._wait(
            lambda: is_cut() or has_room(), STALL + core.talking.transmitter.buffered
        ):
            if is_cut() or script.is_finished() or self._should_break(turn):
                break
            audio = script.take(0.02 if self._whole else WRITE_AHEAD / 2)
            if self._whole:
                self._pauses.add(level(audio.samples), audio.duration)
            core.talking.write(audio, self._driver.now())
            self._driver.update()
        if not is_cut():
            core.talking.release(self._driver.now())
            await self._driver.when(lambda: is_cut() or core.talking.transmitter.drained)
        if turn.over or not core.talking.transmitter.is_open:
            return False
        await self._turns.end(discard=True)
        return True

    def _should_break(self, turn: Turn) -> bool:
        limit = turn.outcome.time_limit if isinstance(turn.outcome, events.Granted) else None
        if not self._whole or limit is None:
            return False
        left = (
            self._core.floor.talk_ends
            - self._driver.now()
            - self._core.talking.transmitter.buffered
        )
        left -= min(LAST_MOMENT, limit / 4)
        if left > min(PAUSE_SEARCH, limit / 4) or self._script.ends_within(left):
            return False
        return self._pauses.in_pause or left <= 0

    async def _after(self, turn: Turn, start: float, gave_way: bool) -> None:
        """Raise, or get ready to go on from where the server's audio ends."""
        delivery = turn.delivery
        self._fruitless = 0 if delivery.resume_at else self._fruitless + 1
        if isinstance(turn.outcome, events.Denied | events.Cancelled):
            if self._turns.must_give_way(self._place):
                return
            if not self._whole or not self._may_ask_again(turn.outcome):
                refused = self._driver.error or refusal(turn.outcome)
                raise self._lost_between(turn.outcome) if start else refused
        elif not turn.failed:
            return
        elif gave_way or self._may_resume(turn):
            self._holes += max(0.0, delivery.undelivered - delivery.unconfirmed_end)
            if start + delivery.resume_at < self._script.position - 0.001:
                self._script.rewind(start + max(0.0, delivery.resume_at - OVERLAP))
        else:
            raise turn.loss(self._core.closed or self._driver.leaving, start)
        if self._fruitless or self._core.floor.retry_after(self._driver.now()):
            await self._wait_for_a_chance()
        await self._driver.when(
            lambda: self._core.state is not State.RECONNECTING or self._is_stopped()
        )

    def _may_resume(self, turn: Turn) -> bool:
        if self._is_stopped() or self._fruitless > MAX_FRUITLESS:
            return False
        reason = turn.ending.reason if isinstance(turn.ending, events.Revoked) else None
        if self._whole:
            return reason != RevokeReason.OTHER
        return turn.stalled and reason in _SILENT_TOO_LONG and not turn.lost_server

    def _may_ask_again(self, outcome: events.Denied | events.Cancelled) -> bool:
        if self._is_stopped() or self._fruitless > MAX_FRUITLESS:
            return False
        if isinstance(outcome, events.Cancelled):
            return self._core.in_call or self._core.state is State.RECONNECTING
        # After a restart of the server, the others may be a moment behind us.
        alone_from_the_start = outcome.reason == DenyReason.ALONE and not self._sent
        return outcome.reason not in _LASTING_DENIALS and not alone_from_the_start

    async def _wait_for_a_chance(self) -> None:
        core = self._core
        await self._wait(self._is_stopped, core.floor.retry_after(self._driver.now()) or RETRY)
        if self._fruitless:
            await self._driver.when(lambda: core.receiver.talker is None or self._is_stopped())

    def _is_stopped(self) -> bool:
        return self._place.stopped or self._driver.leaving

    def _lost_between(self, outcome: events.Denied | events.Cancelled) -> PocError:
        """Part has been said, so the error must say where to resume."""
        if self._core.state is State.RECONNECTING:
            return ServerLost(RevokeReason.NO_PERMISSION, self._script.position)
        if self._core.closed:
            return self._driver.error or refusal(outcome)
        wait = self._core.floor.retry_after(self._driver.now())
        error = FloorRevoked(RevokeReason.NO_PERMISSION, self._script.position, wait)
        error.__cause__ = refusal(outcome)
        return error

    def _stop_error(self) -> PocError:
        if self._driver.leaving:
            return Turn().loss(True, self._script.position)
        stopped = self._place.stopped
        reason = RevokeReason.NO_PERMISSION if stopped else RevokeReason.OCCUPIED_TOO_LONG
        return FloorRevoked(reason, self._script.position)

    async def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        if not condition():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._driver.when(condition)
        return condition()
