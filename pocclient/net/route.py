"""Notices what a host can see for itself: a new address, no network, a night asleep."""

import asyncio
import enum

from ..model import Address
from . import addresses, environment

POLL = 0.5
"""Asking the system for a route takes microseconds, and works alike everywhere."""
ASLEEP = 2.0


class Change(enum.Enum):
    ROUTE = enum.auto()
    """Our address on the way to the server is another, or none, or back."""
    WAKING = enum.auto()
    """The machine was suspended, or the loop blocked."""


class RouteWatch:
    """Watches the way to one address at a time."""

    def __init__(self) -> None:
        self._remote: Address | None = None
        self.local: str | None = None
        """Our address on that way when we last looked, if there was one."""
        self.away = 0.0
        """The seconds between our last two looks."""

    def aim(self, remote: Address) -> None:
        """Take the route to `remote`, as it is now, for the one in use."""
        self._remote = remote
        self.local = self._look()

    async def next_change(self) -> Change:
        # Linux stops the loop's clock during a suspend. Only the date shows it.
        clocks = (asyncio.get_running_loop().time, environment.current.get().unix_time)
        while True:
            before = [clock() for clock in clocks]
            await asyncio.sleep(POLL)
            self.away = max(clock() - was for clock, was in zip(clocks, before, strict=True))
            if (local := self._look()) != self.local:
                self.local = local
                return Change.ROUTE
            if self.away > ASLEEP:
                return Change.WAKING

    def _look(self) -> str | None:
        try:
            return addresses.route_to(self._remote) if self._remote else None
        except OSError:
            return None
