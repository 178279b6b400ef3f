"""One SIP call: its state, its refreshes (RFC 4028) and its end."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sipmessage import URI, Address, Message, Request, Response

from ...errors import NetworkError, PocError
from ...net import addresses
from ...server import Leg as Media
from . import bodies, syntax
from .syntax import Headers, Refusal
from .transactions import ServerTransaction
from .transport import Flow

if TYPE_CHECKING:
    from .agent import Agent

SESSION_SECONDS = 600
MIN_SESSION_SECONDS = 90
MAX_SESSION_SECONDS = 3600
ALLOW = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, REFER, NOTIFY"


def _refuse(transaction: ServerTransaction) -> None:
    raise Refusal(403)


@dataclass(eq=False)
class Dialog:
    """`local` and `remote` are the From and To of our requests, as text."""

    agent: "Agent"
    flow: Flow
    media: Media
    call_id: str
    local: str
    remote: str
    contact: str
    target: URI
    routes: list[str]
    sequence: int = 0
    remote_sequence: int = -1
    on_refer: Callable[[ServerTransaction], None] = _refuse
    on_notify: Callable[[Request], None] = lambda request: None
    private: bool = False
    """The peer asked for privacy in its answer."""
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    broken: bool = False
    """It ended by a fault, not because somebody hung up."""
    _timer: asyncio.TimerHandle | None = None
    _interval: int = SESSION_SECONDS
    _can_update: bool = False

    @property
    def key(self) -> tuple[str, str]:
        return self.call_id, syntax.tag(Address.parse(self.local))

    def request(
        self, method: str, headers: Headers = (), body: bytes = b"", sequence: int | None = None
    ) -> Request:
        if sequence is None:
            sequence = self._next_sequence()
        own = [*(("Route", route) for route in self.routes), ("From", self.local)]
        own += [("To", self.remote), ("Call-ID", self.call_id), ("CSeq", f"{sequence} {method}")]
        own += [] if method in ("ACK", "BYE") else [("Contact", self.contact)]
        return syntax.new_request(method, self.target, [*own, *headers], body)

    async def send(self, method: str, headers: Headers = (), body: bytes = b"") -> Response:
        request = self.request(method, headers, body)
        transaction = await self.agent.exchange(request, await self.next_hop(), self._next_sequence)
        response = await transaction.final()
        if method == "INVITE" and response.code < 300:
            await self.agent.acknowledge(self, transaction)
        return response

    async def next_hop(self) -> Flow:
        if self.agent.keeps_to_flow or self.flow.reliable:
            return self.flow
        with contextlib.suppress(ValueError, TypeError, PocError):
            uri = Address.parse(self.routes[0]).uri if self.routes else self.target
            host = (await addresses.resolve(uri.host.strip("[]")))[0]
            return self.flow.towards((host, addresses.check_port(uri.port or 5060)))
        return self.flow

    def hang_up(self, fault: int | None = None) -> None:
        """Send BYE. A `fault` is the SIP code that tells the peer it may call again."""

        async def say_goodbye() -> None:
            with contextlib.suppress(PocError):
                await self.send("BYE", [("Reason", f"SIP;cause={fault}")] if fault else [])

        if not self.ended.is_set():
            self.end(broken=fault is not None)
            self.agent.finish_later(say_goodbye())

    def end(self, *, broken: bool) -> None:
        if self._timer:
            self._timer.cancel()
        self.agent.dialogs.pop(self.key, None)
        self.broken = broken
        self.ended.set()

    def receive(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if request.cseq.sequence < self.remote_sequence:
            raise Refusal(500, "The request is out of order")
        self.remote_sequence = request.cseq.sequence
        match request.method:
            case "BYE":
                transaction.respond(200)
                reason = request.headers.get("Reason") or ""
                self.end(broken="cause=408" in reason or "cause=503" in reason)
            case "INVITE" | "UPDATE":
                self.confirm(transaction, negotiate(self.media, request))
            case "REFER":
                self.on_refer(transaction)
            case "NOTIFY":
                transaction.respond(200)
                self.on_notify(request)
            case "OPTIONS":
                transaction.respond(200)
            case _:
                raise Refusal(405, headers=[("Allow", ALLOW)])

    def confirm(self, transaction: ServerTransaction, sdp: str | None) -> None:
        """Answer an INVITE or UPDATE with 200, and start the session timer over."""
        request = transaction.request
        asked = request.headers.get("Session-Expires") or ""
        supported = "timer" in syntax.values(request, "Supported")
        peer_refreshes = supported and "refresher=uas" not in asked.replace(" ", "")
        floor = syntax.number(request.headers.get("Min-SE"), 0)
        interval = min(syntax.number(asked, SESSION_SECONDS), MAX_SESSION_SECONDS)
        self._restart_timer(request, max(interval, floor), ours=not peer_refreshes)
        headers = [("Contact", self.contact), ("Allow", ALLOW), ("Supported", "timer")]
        refresher = "uac" if peer_refreshes else "uas"
        headers += [("Session-Expires", f"{self._interval};refresher={refresher}")]
        headers += [("Require", "timer")] if supported else []
        headers += self.agent.privacy
        described, body = bodies.session(sdp) if sdp else ([], b"")
        transaction.respond(200, headers + described, body)
        if request.method == "INVITE":
            offered = bodies.sdp_of(request) is None
            transaction.on_ack = lambda ack: self._on_ack(ack, offered)

    def confirmed(self, response: Response) -> None:
        """Take the session timer from the 200 to one of our requests."""
        agreed = response.headers.get("Session-Expires") or ""
        ours = "refresher=uas" not in agreed.replace(" ", "")
        self._restart_timer(response, syntax.number(agreed, self._interval), ours=ours)

    def _next_sequence(self) -> int:
        self.sequence += 1
        return self.sequence

    def _on_ack(self, ack: Request | None, we_offered: bool) -> None:
        if ack is None:
            self.hang_up(408)
        elif we_offered and not self.ended.is_set():
            try:
                self.media.accept(bodies.sdp_of(ack) or "")
            except PocError:
                self.hang_up(488)

    def _restart_timer(self, message: Message, interval: int, *, ours: bool) -> None:
        if contact := syntax.contact_of(message):
            self.target = contact.uri
        self._can_update |= "UPDATE" in syntax.values(message, "Allow")
        self._interval = max(MIN_SESSION_SECONDS, min(interval, 24 * 3600))
        if self._timer:
            self._timer.cancel()
        call_later = asyncio.get_running_loop().call_later
        if self.ended.is_set():
            return
        if ours:
            self._timer = call_later(self._interval / 2, lambda: self.agent.spawn(self._refresh()))
        else:
            self._timer = call_later(
                self._interval - min(32, self._interval / 3), self.hang_up, 408
            )

    async def _refresh(self) -> None:
        headers = [("Supported", "timer"), ("Session-Expires", f"{self._interval};refresher=uac")]
        try:
            if self._can_update:
                response = await self.send("UPDATE", headers)
            else:
                described, body = bodies.session(self.media.offer())
                response = await self.send("INVITE", headers + described, body)
                if response.code < 300 and not self.ended.is_set():
                    self.media.accept(bodies.sdp_of(response) or "")
        except PocError:
            response = None
        if response is None or response.code in (408, 481):
            self.hang_up(408)
        else:
            # Even a refusal shows that the peer still knows the call.
            self.confirmed(response)


def negotiate(media: Media, request: Request) -> str | None:
    """The SDP for the 200 to `request`: an answer, or an offer if an INVITE came without one."""
    asked = syntax.number(request.headers.get("Session-Expires"), SESSION_SECONDS)
    if asked < MIN_SESSION_SECONDS:
        raise Refusal(422, headers=[("Min-SE", str(MIN_SESSION_SECONDS))])
    offer = bodies.sdp_of(request)
    try:
        if offer is not None:
            return media.answer(offer)
    except PocError as error:
        raise Refusal(503 if isinstance(error, NetworkError) else 488, str(error)) from None
    return media.offer() if request.method == "INVITE" else None
