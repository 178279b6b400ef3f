"""One session has one voice: the button and the tasks that want it take turns here."""

import asyncio
import bisect
import contextlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass

from .. import events
from ..errors import InvalidArgument
from ..model import State
from ..tbcp import DenyReason, Priority
from .driver import Driver
from .turn import Outcome, Turn


@dataclass(eq=False)
class Place:
    """A `say` or `talk`, in the line for the session's voice."""

    priority: Priority
    gives_way: bool
    """It lets a higher priority cut in, and goes on afterwards."""
    begun: bool = False
    stopped: bool = False


class Turns:
    def __init__(self, driver: Driver) -> None:
        self.current = Turn(outcome=events.Cancelled(events.CancelCause.RELEASED))
        self._driver, self._core = driver, driver.core
        self._line: list[Place] = []
        self._holder: asyncio.Task[object] | None = None
        self._pressers: list[asyncio.Future[Outcome]] = []
        driver.observe = self._observe

    @property
    def _is_saying(self) -> bool:
        """The turn belongs to `say` or `talk`, not to the button."""
        return not self.current.over and not self._core.talking.transmitter.live

    def press(self, priority: Priority) -> asyncio.Future[Outcome]:
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        if self._is_saying:
            busy = events.Denied(DenyReason.FLOOR_TAKEN, "This session is already talking")
            future.set_result(busy)
            self._driver.events.put(busy)
            return future
        turn = self._request(priority, live=True)
        if turn.outcome is not None:
            future.set_result(turn.outcome)
            return future

        def let_go_if_cancelled(_: object) -> None:
            if future.cancelled() and not turn.over:
                self.end(discard=True)

        future.add_done_callback(let_go_if_cancelled)
        self._pressers.append(future)
        return future

    def release(self, *, discard: bool) -> asyncio.Future[None]:
        if self._is_saying and not discard:
            return self._driver.when(lambda: True)
        if discard and (self._is_saying or self.current.over):
            for place in self._line[:1]:
                place.stopped = place.begun
        return self.end(discard=discard)

    def end(self, *, discard: bool) -> asyncio.Future[None]:
        """Give up the current turn. The result is done when the server has confirmed."""
        turn, floor = self.current, self._core.floor
        self._core.talking.release(self._driver.now(), discard=discard)
        return self._driver.when(lambda: turn.over and floor.state is not State.PENDING_RELEASE)

    @contextlib.contextmanager
    def lined_up(self, priority: Priority, *, gives_way: bool) -> Iterator[Place]:
        if self._holder is asyncio.current_task():
            raise InvalidArgument("This task already holds the floor. Use floor.write().")
        place = Place(priority, gives_way)
        bisect.insort(self._line, place, key=lambda each: -each.priority)
        self._driver.update()
        try:
            yield place
        finally:
            self._line.remove(place)
            self._driver.update()

    def must_give_way(self, place: Place) -> bool:
        return place.gives_way and self._line[0] is not place

    @contextlib.asynccontextmanager
    async def take(self, place: Place) -> AsyncIterator[Turn]:
        """Wait to be first in line, ask for the floor, and yield the turn once it has an outcome.

        Leaving normally sends the rest of the audio first; an error or cancellation drops it.
        """
        driver = self._driver

        def is_next() -> bool:
            return self._line[0] is place and self._holder is None and self.current.over

        while not is_next():
            await driver.when(is_next)
        self._holder, place.begun = asyncio.current_task(), True
        turn = self._request(place.priority, live=False)
        try:
            await driver.when(lambda: turn.outcome is not None or self.must_give_way(place))
            if turn.outcome is None:
                await self.end(discard=True)
            yield turn
            if not turn.over:
                await self.end(discard=False)
            elif turn.delivery.awaits_receipt:
                await driver.when(lambda: self._core.floor.state is not State.PENDING_RELEASE)
        finally:
            self._holder = None
            if not turn.over:
                self.end(discard=True)
            driver.update()

    def _request(self, priority: Priority, *, live: bool) -> Turn:
        self._core.talking.stop_awaiting_receipt()
        if self.current.over:
            self.current = Turn()
        turn = self.current
        self._core.press(priority, self._driver.now(), live=live)
        self._driver.update()
        return turn

    def _observe(self, event: events.Event) -> None:
        turn, core = self.current, self._core
        if isinstance(event, Outcome):
            turn.outcome = event
            if isinstance(event, events.Granted):
                turn.delivery = core.talking.transmitter.delivery
            for future in self._pressers:
                if not future.done():
                    future.set_result(event)
            self._pressers.clear()
        elif isinstance(event, events.Released | events.Revoked):
            turn.ending, turn.cut_short = event, core.talking.transmitter.cut_short
            turn.stalled = turn.delivery.has_stalled(self._driver.now())
            turn.lost_server = core.state is State.RECONNECTING
