"""Keeping an uplink in order: refreshes, keep-alives (RFC 5626), and repairs that nobody sees."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable
from typing import TypeVar

from ...errors import AuthenticationError, NetworkError, PocError, UntrustedServer
from ...net import environment
from ..stack.connection import Connection
from ..stack.flow import PING, Flow
from . import probing
from .uplink import Uplink

T = TypeVar("T")

PING_SECONDS = 25.0
MIN_PING_SECONDS = 1.0
REPLY_SECONDS = 10.0


class _Silence(NetworkError):
    def __str__(self) -> str:
        return "The SIP server has stopped answering."


class Upkeep:
    """Make it before the uplink first connects."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._now = asyncio.get_running_loop().time
        self._replies = False
        """The server is known to answer keep-alives, so that its silence means something."""
        self._ping_seconds = PING_SECONDS
        self._ping_at = math.inf
        self._wake = asyncio.Event()
        uplink.on_connected = self._on_connected

    def check(self) -> None:
        """Have `maintain` test the path now."""
        self._ping_at = 0.0
        self._wake.set()

    def doubt_registration(self, *, rejected: bool) -> None:
        """The registrar has dropped us: ask again now. If `rejected`, believe the first refusal."""
        if self._uplink.registers:
            registration = self._uplink.registration
            registration.is_rejected, registration.refresh_at = rejected, 0.0
            self._wake.set()

    async def maintain(self) -> None:
        """Keep the way open and the registration fresh, and mend what can be mended unnoticed.

        Returns when the server is lost, and raises when it will not have us any more.
        """
        random, failures = environment.current.get().random, 0
        while True:
            if not failures:
                await self._rest()
            try:
                await self._attend(renew=failures > 0)
                failures = 0
            except PocError as error:
                failures += 1
                if self._is_the_end(error, failures):
                    if isinstance(error, NetworkError) and not isinstance(error, UntrustedServer):
                        return
                    raise
                await asyncio.sleep(min(2.0**failures, PING_SECONDS) * random.uniform(0.5, 1))

    def _on_connected(self) -> None:
        self._ping_at = self._now() + self._ping_seconds
        self._uplink.flow.watch(self._wake.set)

    def _is_the_end(self, error: PocError, failures: int) -> bool:
        """One refusal never is, and a call that still works is worth more than a registration."""
        calls = self._uplink.agent.dialogs.values()
        is_final = self._uplink.registration.is_rejected and not isinstance(error, NetworkError)
        if is_final or isinstance(error, UntrustedServer):
            return True
        if not self._uplink.flow.is_open:
            # Behind a proxy, that says nothing of the server or the media.
            return not any(dialog.routes for dialog in calls)
        if calls:
            return failures > 1 and isinstance(error, AuthenticationError)
        return failures > 1 or isinstance(error, _Silence)

    async def _rest(self) -> None:
        self._wake.clear()
        due = min(self._ping_at, self._uplink.registration.refresh_at)
        if self._uplink.flow.is_open:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await self._wake.wait()

    async def _attend(self, *, renew: bool) -> None:
        uplink, flow = self._uplink, self._uplink.flow
        # The loop may wake a clock tick early.
        if not renew and flow.is_open and uplink.registration.refresh_at <= self._now() + 0.1:
            before = uplink.registered
            renew = await _promptly(uplink.refresh()) != before
        elif not renew and flow.is_open:
            renew = await self._keep_alive()
        if isinstance(flow, Connection) and not flow.is_open:
            await self._reconnect(flow)
        elif renew:
            await _promptly(uplink.renew())

    async def _keep_alive(self) -> bool:
        """Whether the server may have lost its way to us."""
        uplink, flow, random = self._uplink, self._uplink.flow, environment.current.get().random
        self._ping_at = self._now() + self._ping_seconds * random.uniform(0.8, 1)
        self._ping_other_ways()
        # A pong speaks only for the first hop, and who waits for calls depends on the registrar.
        is_ponged = isinstance(flow, Connection) and await probing.is_ponged(flow)
        self._replies |= is_ponged
        if is_ponged and not uplink.waits:
            return False
        seen = await probing.ask(uplink.account, uplink.agent, flow, REPLY_SECONDS)
        if seen is not None:
            self._replies = True
            before, uplink.sighting = uplink.sighting, seen
            return seen != before
        if not is_ponged:
            if isinstance(flow, Connection) and (self._replies or uplink.registers):
                flow.close()
            if self._replies:
                raise _Silence
        return uplink.registers

    def _ping_other_ways(self) -> None:
        """The other end of a call may keep to a way that a redirect or a large INVITE took."""
        uplink, agent = self._uplink, self._uplink.agent
        others: list[Flow] = [each for each in agent.transports.connected() if each.dialled]
        others += [each.flow for each in agent.dialogs.values() if each in uplink.redirected]
        for other in dict.fromkeys(others):
            if other is not uplink.flow:
                other.send(PING)

    async def _reconnect(self, closed: Connection) -> None:
        idle = self._now() - closed.heard_at
        if self._now() - closed.made_at < MIN_PING_SECONDS:
            raise NetworkError("The server closes each connection at once. See its log.")
        await _promptly(self._uplink.connect())
        await _promptly(self._uplink.renew())
        if MIN_PING_SECONDS < idle < self._ping_seconds:
            # The server is well, so it closes connections that have been quiet for that long.
            self._ping_seconds = max(MIN_PING_SECONDS, idle / 2)
            self._ping_at = self._now() + self._ping_seconds


async def _promptly(work: Awaitable[T]) -> T:
    try:
        async with asyncio.timeout(REPLY_SECONDS):
            return await work
    except TimeoutError:
        raise _Silence from None
