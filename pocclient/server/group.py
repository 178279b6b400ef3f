"""Runs a GroupCore on the event loop."""

import asyncio
import contextlib
from collections.abc import Iterator

from ..net import environment
from ..net.alarm import Alarm
from .core import GroupCore
from .line import Line
from .member import Member
from .policy import Policy


class Group:
    def __init__(self, policy: Policy, ssrc: int | None = None) -> None:
        world = environment.current.get()
        self.core = GroupCore(ssrc or world.new_ssrc(), policy, world.ntp_clock(), world.random)
        self._now = asyncio.get_running_loop().time
        self._alarm = Alarm(self._on_alarm)

    @contextlib.contextmanager
    def acting(self) -> Iterator[float]:
        """Wrap every use of the core: gives the time, and afterwards sees to the timers."""
        try:
            yield self._now()
        finally:
            self._alarm.set(self.core.deadline)

    def new_line(self, member: Member) -> Line:
        return Line(self.core.ssrc, member.tell, self.core.policy.resend)

    def close(self) -> None:
        self.core.close()
        self._alarm.cancel()

    def _on_alarm(self, now: float) -> None:
        with self.acting():
            self.core.handle_timer(now)
