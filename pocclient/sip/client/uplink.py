"""A client's standing way to its server: finding it, keeping it open, and finding another."""

import asyncio
import contextlib
import math
import weakref
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ...errors import AuthenticationError, NetworkError, PocError, UntrustedServer
from ...net import environment
from ...net.lookup import Lookup
from ..poc.names import FEATURE_TAG
from ..stack import locating
from ..stack.agent import Agent
from ..stack.connection import Connection
from ..stack.conversation import contact
from ..stack.dialog import Dialog, Media
from ..stack.fields import URI
from ..stack.flow import PING, Flow
from ..stack.locating import Hop
from ..stack.message import Response
from ..stack.syntax import Headers
from ..stack.transactions import ServerTransaction
from . import probing
from .account import Account
from .instance import Instance
from .probing import REPLY_SECONDS, Sighting
from .registration import Registration

T = TypeVar("T")

PING_SECONDS = 25.0
MIN_PING_SECONDS = 1.0
SHUN_SECONDS = 60.0


class _Silence(NetworkError):
    def __str__(self) -> str:
        return "The SIP server has stopped answering."


class Uplink:
    """`waits` is for a client that takes calls by INVITE. `registers` is None for the default."""

    def __init__(
        self, account: Account, sip: Agent, *, registers: bool | None, waits: bool = True
    ) -> None:
        self.account, self.agent, self.waits = account, sip, waits
        self.instance = Instance(f"{account.user} {account.target} {waits}")
        self.registration = Registration(account, sip, yields=registers is None and not waits)
        self.on_renewed: Callable[[], None] = lambda: None
        """The server has been met anew, and may know nothing of what we told it before."""
        self._registers = waits or account.password is not None if registers is None else registers
        self._now = asyncio.get_running_loop().time
        protocol = "TLS" if account.tls else None
        self._lookup = Lookup(lambda: locating.locate(account.first_hop, protocol))
        self._flow: Flow | None = None
        self._hops: list[Hop] = []
        """The servers that are left to try; the first is in use."""
        self._shunned: dict[Hop, float] = {}
        self._redirected: weakref.WeakSet[Dialog] = weakref.WeakSet()
        """Calls that a redirect or the service route has led away from our flow."""
        self._sighting: Sighting | None = None
        self._registered: Sighting | None = None
        """Kept apart, since a proxy may send REGISTER and OPTIONS to different servers."""
        self._is_dropped = False
        self._replies = False
        """The server is known to answer keep-alives, so that its silence means something."""
        self._ping_seconds = PING_SECONDS
        self._ping_at = math.inf
        self._wake = asyncio.Event()
        sip.transports.trust = account.tls
        sip.follows_redirects = True

    @property
    def flow(self) -> Flow:
        assert self._flow is not None
        return self._flow

    @property
    def contact(self) -> str:
        address = contact(self.flow, self.account.user.user)
        return f'{address};{FEATURE_TAG};+sip.instance="<{self.instance.id.urn}>"'

    def headers(self, to: URI) -> list[tuple[str, str]]:
        """From, To and Route, for a request outside any dialog."""
        return self.account.headers(to, self.registration.service_route)

    def admits(self, transaction: ServerTransaction) -> bool:
        """Only our server has checked who is calling, and what began in TLS must stay in it."""
        flow, registrar = transaction.flow, self.registration.registrar
        hosts = [hop.address[0] for hop in self._hops] + (
            [registrar.remote[0]] if registrar else []
        )
        return flow.remote[0] in hosts and flow.secure >= self.flow.secure

    def is_from_server(self, transaction: ServerTransaction) -> bool:
        """Stricter than `admits`: not just any program on its host. A connection has no port."""
        flow, servers = transaction.flow, [hop.address for hop in self._hops]
        return self.admits(transaction) and (flow.reliable or flow.remote in servers)

    async def connect(self) -> None:
        """Look the server up, and open a new way to it."""
        account, transports, old = self.account, self.agent.transports, self._flow
        hops = await self._lookup.addresses()
        self._shunned = {hop: until for hop, until in self._shunned.items() if until > self._now()}
        hops = [hop for hop in dict.fromkeys(hops) if hop not in self._shunned] or hops
        transports.start_over()
        hop, self._flow = await probing.choose(account, self.agent, list(dict.fromkeys(hops)))
        self._hops = [hop, *(other for other in hops if other != hop)]
        self._sighting, self._ping_at = None, self._now() + self._ping_seconds
        self.flow.watch(self._wake.set)
        for dialog in self.agent.dialogs.values():
            if dialog not in self._redirected:
                dialog.flow = self.flow
        if old:
            transports.discard(old)

    async def register(self) -> None:
        await self._with_fail_over(self._register)
        self.on_renewed()

    async def unregister(self) -> None:
        """The last thing that is asked of an uplink."""
        self._lookup.close()
        try:
            if self._flow and self._flow.is_open:
                with contextlib.suppress(PocError):
                    await self.registration.withdraw(self._flow)
        finally:
            self.instance.release()

    async def invite(
        self,
        target: URI,
        media: Media,
        headers: Headers,
        recipients: Sequence[URI] = (),
        on_progress: Callable[[Response], None] | None = None,
    ) -> Dialog:
        first, rang = self.flow, asyncio.Event()

        def progress(response: Response) -> None:
            if response.code > 100:
                rang.set()
            if on_progress:
                on_progress(response)

        async def attempt() -> Dialog:
            if self.flow is not first:
                await self._register()
            own = [*self.headers(target), ("Contact", self.contact), *headers]
            return await self.agent.invite(self.flow, target, media, own, recipients, progress)

        dialog = await self._with_fail_over(attempt, rang.is_set)
        if dialog.flow is not self.flow:
            self._redirected.add(dialog)
        elif dialog.answer and self._sighting is None:
            self._sighting = Sighting.of(dialog.answer, self.flow)
        return dialog

    async def request(self, method: str, target: URI, headers: Headers, body: bytes) -> Response:
        headers = [*self.headers(target), *headers]
        return await self.agent.request(method, target, self.flow, headers, body)

    async def carry_over(self, dialog: Dialog, *, with_media: bool = True) -> None:
        """Tell the other end of a call our new address. It ends if that end has forgotten it."""
        flow = self.flow
        if dialog in self._redirected:
            old = dialog.flow
            hop = old.reopens_at if isinstance(old, Connection) else None
            flow = await self.agent.transports.flow_to(hop or Hop("UDP", old.remote, ""))
        await self.unless_refused(dialog.move(flow, self.contact, with_media=with_media))

    async def unless_refused(self, request: Awaitable[T]) -> T:
        return await probing.unless_refused(request, self.flow)

    def check(self) -> None:
        """Have `maintain` test the path now."""
        self._ping_at = 0.0
        self._wake.set()

    def doubt_registration(self, *, rejected: bool) -> None:
        """The registrar has dropped us: ask again now. If `rejected`, believe the first refusal."""
        if self._registers:
            self._is_dropped, self.registration.refresh_at = rejected, 0.0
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

    def _is_the_end(self, error: PocError, failures: int) -> bool:
        """One refusal never is, and a call that still works is worth more than a registration."""
        calls = self.agent.dialogs.values()
        if isinstance(error, UntrustedServer) or (
            self._is_dropped and not isinstance(error, NetworkError)
        ):
            return True
        if not self.flow.is_open:
            # Behind a proxy, that says nothing of the server or the media.
            return not any(dialog.routes for dialog in calls)
        if calls:
            return failures > 1 and isinstance(error, AuthenticationError)
        return failures > 1 or isinstance(error, _Silence)

    async def _rest(self) -> None:
        self._wake.clear()
        if self.flow.is_open:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(min(self._ping_at, self.registration.refresh_at)):
                    await self._wake.wait()

    async def _attend(self, *, renew: bool) -> None:
        flow = self.flow
        # The loop may wake a clock tick early.
        if not renew and flow.is_open and self.registration.refresh_at <= self._now() + 0.1:
            before = self._registered
            renew = await self._promptly(self._register()) != before
        elif not renew and flow.is_open:
            renew = await self._keep_alive()
        if isinstance(flow, Connection) and not flow.is_open:
            await self._reconnect(flow)
        elif renew:
            await self._promptly(self._renew())

    async def _keep_alive(self) -> bool:
        """Whether the server may have lost its way to us."""
        flow, random = self.flow, environment.current.get().random
        self._ping_at = self._now() + self._ping_seconds * random.uniform(0.8, 1)
        # The other end of a call may keep to a way that a redirect or a large INVITE took.
        others: list[Flow] = [each for each in self.agent.transports.connected() if each.dialled]
        others += [each.flow for each in self.agent.dialogs.values() if each in self._redirected]
        for other in dict.fromkeys(others):
            if other is not flow:
                other.send(PING)
        # A pong speaks only for the first hop, and who waits for calls depends on the registrar.
        is_ponged = isinstance(flow, Connection) and await probing.is_ponged(flow)
        self._replies |= is_ponged
        if is_ponged and not self.waits:
            return False
        seen = await probing.ask(self.account, self.agent, flow, REPLY_SECONDS)
        if seen is None:
            if (
                isinstance(flow, Connection)
                and not is_ponged
                and (self._replies or self._registers)
            ):
                flow.close()
            if self._replies and not is_ponged:
                raise _Silence
            return self._registers
        self._replies = True
        before, self._sighting = self._sighting, seen
        return seen != before

    async def _reconnect(self, closed: Connection) -> None:
        idle = self._now() - closed.heard_at
        if self._now() - closed.made_at < MIN_PING_SECONDS:
            raise NetworkError("The server closes each connection at once. See its log.")
        await self._promptly(self.connect())
        await self._promptly(self._renew())
        if MIN_PING_SECONDS < idle < self._ping_seconds:
            # The server is well, so it closes connections that have been quiet for that long.
            self._ping_seconds = max(MIN_PING_SECONDS, idle / 2)
            self._ping_at = self._now() + self._ping_seconds

    async def _renew(self) -> None:
        await self._register()
        for dialog in list(self.agent.dialogs.values()):
            await self.carry_over(dialog, with_media=False)
        self.on_renewed()

    async def _register(self) -> Sighting | None:
        if not self._registers:
            return None
        binding = self.contact if self.waits else f"{self.contact};q=0"
        seen = Sighting.of(await self.registration.refresh(self.flow, binding), self.flow)
        self._sighting, self._registered = self._sighting or seen, seen
        self._is_dropped = False
        return seen

    async def _promptly(self, work: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(REPLY_SECONDS):
                return await work
        except TimeoutError:
            raise _Silence from None

    async def _with_fail_over(
        self, attempt: Callable[[], Awaitable[T]], got_through: Callable[[], bool] = lambda: False
    ) -> T:
        """Go on to the next server when one is silent or in trouble (RFC 3263 section 4.3)."""
        while True:
            hop, host = self._hops[0], self.flow.local[0]
            # Shunned beforehand, since whoever tires of waiting cancels us.
            self._shunned[hop] = self._now() + SHUN_SECONDS
            try:
                result = await self.unless_refused(attempt())
            except NetworkError as error:
                is_last = all(each in self._shunned for each in self._hops)
                if is_last or self.agent.dialogs or got_through():
                    raise
                try:
                    await self.connect()
                except NetworkError:
                    raise error from None
                # Media ports that are open on our old address may be of no use there.
                if self._hops[0] in self._shunned or (":" in host) != (":" in self.flow.local[0]):
                    raise
            except PocError:
                self._shunned.pop(hop, None)
                raise
            else:
                self._shunned.pop(hop, None)
                return result
