"""One asyncio timer for a core's ever-changing deadline."""

import asyncio
from collections.abc import Callable

from ..model import NEVER


class Alarm:
    """Calls back with the time, no later than the earliest deadline it was given."""

    def __init__(self, callback: Callable[[float], None]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._when = NEVER

    def set(self, deadline: float) -> None:
        # Most packets push the deadline out. Waking early once is cheaper than moving the timer.
        if deadline < self._when:
            self.cancel()
            self._when = deadline
            self._handle = self._loop.call_at(deadline, self._ring)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle, self._when = None, NEVER

    def _ring(self) -> None:
        # The loop may fire a clock tick early.
        now = max(self._loop.time(), self._when)
        self._handle, self._when = None, NEVER
        self._callback(now)
