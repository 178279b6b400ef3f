"""One asyncio timer for a core's ever-changing deadline."""

import asyncio
import contextvars
from collections.abc import Callable

from ..model import NEVER

STALL = 0.1
"""A timer that is this late was held up by something that blocked the loop."""


class Alarm:
    """Calls back with the time, no later than the earliest deadline it was given.

    After a stall the sockets are read first, so that the core does not take it for silence.
    """

    def __init__(self, callback: Callable[[float], None]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._context = contextvars.copy_context()
        self._handle: asyncio.TimerHandle | None = None
        self._when = NEVER

    def set(self, deadline: float) -> None:
        # Most packets push the deadline out. Waking early once is cheaper than moving the timer.
        if deadline < self._when:
            self.cancel()
            self._when = deadline
            self._handle = self._loop.call_at(deadline, self._ring, context=self._context)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle, self._when = None, NEVER

    def _ring(self, has_waited: bool = False) -> None:
        # The loop may fire a clock tick early.
        now = max(self._loop.time(), self._when)
        if now - self._when > STALL and not has_waited:
            # In each turn of the loop, sockets come before timers.
            self._handle = self._loop.call_at(now, self._ring, True, context=self._context)
            return
        self._handle, self._when = None, NEVER
        self._callback(now)
