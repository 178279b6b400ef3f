"""A client's standing way to its server: finding it, registering there, and finding another."""

import asyncio
import contextlib
import weakref
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ...errors import NetworkError, PocError
from ...net.lookup import Lookup
from ..poc.names import FEATURE_TAG
from ..stack import locating
from ..stack.agent import Agent
from ..stack.connection import Connection
from ..stack.conversation import contact
from ..stack.dialog import Dialog, Media
from ..stack.fields import URI
from ..stack.flow import Flow
from ..stack.locating import Hop
from ..stack.message import Response
from ..stack.syntax import Headers
from ..stack.transactions import ServerTransaction
from . import probing
from .account import Account
from .instance import Instance
from .probing import Sighting
from .registration import Registration

T = TypeVar("T")

SHUN_SECONDS = 60.0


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
        self.on_connected: Callable[[], None] = lambda: None
        """There is a new flow."""
        self.sighting: Sighting | None = None
        """How the path looked when this flow was last seen to work."""
        self.registered: Sighting | None = None
        """Kept apart, since a proxy may send REGISTER and OPTIONS to different servers."""
        self.registers = waits or account.password is not None if registers is None else registers
        self.redirected: weakref.WeakSet[Dialog] = weakref.WeakSet()
        """Calls that a redirect or the service route has led away from our flow."""
        self._now = asyncio.get_running_loop().time
        protocol = "TLS" if account.tls else None
        self._lookup = Lookup(lambda: locating.locate(account.first_hop, protocol))
        self._flow: Flow | None = None
        self._hops: list[Hop] = []
        """The servers that are left to try; the first is in use."""
        self._shunned: dict[Hop, float] = {}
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
        self.sighting = None
        self.on_connected()
        for dialog in self.agent.dialogs.values():
            if dialog not in self.redirected:
                dialog.flow = self.flow
        if old:
            transports.discard(old)

    async def register(self) -> None:
        await self._with_fail_over(self.refresh)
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
                await self.refresh()
            own = [*self.headers(target), ("Contact", self.contact), *headers]
            return await self.agent.invite(self.flow, target, media, own, recipients, progress)

        dialog = await self._with_fail_over(attempt, rang.is_set)
        if dialog.flow is not self.flow:
            self.redirected.add(dialog)
        elif dialog.answer and self.sighting is None:
            self.sighting = Sighting.of(dialog.answer, self.flow)
        return dialog

    async def request(self, method: str, target: URI, headers: Headers, body: bytes) -> Response:
        headers = [*self.headers(target), *headers]
        return await self.agent.request(method, target, self.flow, headers, body)

    async def carry_over(self, dialog: Dialog, *, with_media: bool = True) -> None:
        """Tell the other end of a call our new address. It ends if that end has forgotten it."""
        flow = self.flow
        if dialog in self.redirected:
            old = dialog.flow
            hop = old.reopens_at if isinstance(old, Connection) else None
            flow = await self.agent.transports.flow_to(hop or Hop("UDP", old.remote, ""))
        await self.unless_refused(dialog.move(flow, self.contact, with_media=with_media))

    async def unless_refused(self, request: Awaitable[T]) -> T:
        return await probing.unless_refused(request, self.flow)

    async def renew(self) -> None:
        """Tell the server anew where we are, for our registration and for each call."""
        await self.refresh()
        for dialog in list(self.agent.dialogs.values()):
            await self.carry_over(dialog, with_media=False)
        self.on_renewed()

    async def refresh(self) -> Sighting | None:
        """Register again, if we register at all."""
        if not self.registers:
            return None
        binding = self.contact if self.waits else f"{self.contact};q=0"
        seen = Sighting.of(await self.registration.refresh(self.flow, binding), self.flow)
        self.sighting, self.registered = self.sighting or seen, seen
        return seen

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
