"""A client's standing connection to its server, and its registration."""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable
from typing import TypeVar

from sipmessage import Address

from ...errors import NetworkError, PocError
from ...net import addresses
from ...net.udp import UdpSocket
from ..stack import agent, syntax
from ..stack.agent import Agent
from ..stack.transport import PING, Connection, DatagramFlow, Flow
from .account import Account

T = TypeVar("T")

REGISTER_SECONDS = 120
"""Short, because over UDP only a refresh makes a restarted server know us again."""
PING_SECONDS = 25
PROBE_AFTER = 2.0


class Uplink:
    def __init__(self, account: Account, sip: Agent, *, registers: bool) -> None:
        self._account = account
        self._agent = sip
        self._registers = registers
        self._flow: Flow | None = None
        self._call_id, self._tag = syntax.token(), syntax.token()
        self._sequence = itertools.count(1)
        self._refresh_at: float | None = None

    @property
    def flow(self) -> Flow:
        assert self._flow is not None
        return self._flow

    @property
    def contact(self) -> str:
        return agent.contact(self.flow, self._account.user.user)

    async def connect(self) -> None:
        """Open the way to the server, or open it anew."""
        if isinstance(self._flow, Connection):
            self._flow.close()
        if self._flow is None or self._flow.reliable:
            self._flow = await self._connect()

    async def register(self) -> None:
        if self._registers:
            await self.unless_refused(self._register(REGISTER_SECONDS))

    async def maintain(self) -> None:
        """Keep the registration and NAT bindings alive. Returns when the server is lost."""
        loop = asyncio.get_running_loop()
        closed = self.flow.closed if isinstance(self.flow, Connection) else asyncio.Event()
        while not closed.is_set():
            due = min(loop.time() + PING_SECONDS, self._refresh_at or float("inf"))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await closed.wait()
            if due != self._refresh_at or closed.is_set():
                self.flow.send(PING)
                continue
            try:
                await self._register(REGISTER_SECONDS)
            except PocError:
                if not self._agent.dialogs:
                    return
                # A call that still works is worth more than the registration.
                self._refresh_at = loop.time() + PING_SECONDS

    async def unregister(self) -> None:
        if self._refresh_at is not None and self.flow.is_open:
            with contextlib.suppress(PocError):
                await self._register(0)

    async def unless_refused(self, request: Awaitable[T]) -> T:
        """Await `request`, but not for 32 s if the way to the server is plainly closed."""
        work = asyncio.ensure_future(request)
        dead = asyncio.create_task(self._wait_dead())
        try:
            await asyncio.wait([work, dead], return_when=asyncio.FIRST_COMPLETED)
        finally:
            finished = work.done()
            work.cancel()
            dead.cancel()
            await asyncio.wait([work, dead])
        if finished:
            return work.result()
        where = addresses.format_address(self.flow.remote)
        raise NetworkError(
            f"No SIP server answers at {where}. "
            "Start one with `poc serve --sip-port N`, or check the address."
        )

    async def _wait_dead(self) -> None:
        if isinstance(self.flow, Connection):
            await self.flow.closed.wait()
            return
        # Only a connected socket hears "port unreachable", and ours must stay open to all.
        await asyncio.sleep(PROBE_AFTER)
        refused = asyncio.Event()
        with contextlib.closing(await UdpSocket.connect(self.flow.remote)) as probe:
            probe.on_refused = refused.set
            probe.send(PING, self.flow.remote)
            await refused.wait()

    async def _connect(self) -> Flow:
        host, port = self._account.hop
        first, *others = await addresses.resolve(host)
        transports = self._agent.transports
        if self._account.uses_udp:
            local = await addresses.local_host_towards((first, port))
            return DatagramFlow(await transports.bind(local, 0), (first, port))
        try:
            return await transports.connect((first, port), self._account.tls, host)
        except NetworkError:
            for other in others:
                with contextlib.suppress(NetworkError):
                    return await transports.connect((other, port), self._account.tls, host)
            raise

    async def _register(self, seconds: int) -> None:
        account = self._account
        headers = [*account.headers(account.user), ("Call-ID", self._call_id)]
        headers += [("CSeq", f"{next(self._sequence)} REGISTER"), ("Contact", self.contact)]
        request = syntax.new_request(
            "REGISTER", account.server, [*headers, ("Expires", f"{seconds}")]
        )
        request.headers.set("From", f"{request.headers['From']};tag={self._tag}")
        transaction = await self._agent.exchange(request, self.flow, self._sequence.__next__)
        response = await transaction.final()
        if response.code >= 300:
            raise self._agent.error_for(response, account.user)
        granted = syntax.number(response.headers.get("Expires"), seconds)
        ours = Address.parse(self.contact).uri
        for line in syntax.values(response, "Contact"):
            with contextlib.suppress(ValueError, TypeError):
                binding = Address.parse(line)
                if (binding.uri.host, binding.uri.port) == (ours.host, ours.port):
                    granted = syntax.number(binding.parameters.get("expires"), granted)
        self._refresh_at = asyncio.get_running_loop().time() + max(1, granted / 2)
