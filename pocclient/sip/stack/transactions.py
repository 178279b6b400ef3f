"""Requests and their responses, repeated as RFC 3261 section 17 says."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace

from ...errors import NetworkError, ParseError
from ...net import addresses
from . import syntax
from .connection import Connection
from .fields import plain_host
from .flow import Flow
from .locating import Hop, default_port
from .message import Message, Request, Response
from .syntax import Headers, Refusal

logger = logging.getLogger(__name__)

T1 = 0.5
T2 = 4.0
TIMEOUT = 64 * T1
RINGING_SECONDS = 180
MAX_TRANSACTIONS = 5000


class _Timed:
    """What both kinds of transaction need: a repeat timer and a time to be forgotten."""

    def __init__(self, flow: Flow, forget: Callable[[], object]) -> None:
        self.flow = flow
        self._forget = forget
        self._loop = asyncio.get_running_loop()
        self._repeat_timer: asyncio.TimerHandle | None = None
        self._expiry = self._loop.call_later(TIMEOUT, self.end)

    def end(self) -> None:
        self._stop_repeating()
        self._expiry.cancel()
        self._forget()

    def _end_in(self, seconds: float) -> None:
        self._expiry.cancel()
        self._expiry = self._loop.call_later(seconds, self.end)

    def _repeat(self, data: bytes, interval: float = T1, ceiling: float = T2) -> None:
        def again() -> None:
            self.flow.send(data)
            self._repeat(data, min(2 * interval, ceiling), ceiling)

        self._stop_repeating()
        self._repeat_timer = self._loop.call_later(interval, again)

    def _stop_repeating(self) -> None:
        if self._repeat_timer:
            self._repeat_timer.cancel()


class ClientTransaction(_Timed):
    def __init__(self, request: Request, flow: Flow, forget: Callable[[], object]) -> None:
        super().__init__(flow, forget)
        self.request = request
        self.response: Response | None = None
        self.answered = asyncio.Event()
        """Set at the first response of any kind, or when we give up."""
        self.is_proceeding = False
        """An INVITE has had a provisional response, without which it may not be cancelled."""
        self.home = flow
        """The flow that it was meant for, which a large request leaves for TCP."""
        self.on_progress: Callable[[Response], None] = lambda response: None
        self.on_later_answer: Callable[[Response], None] = lambda response: None
        """Gets each 2xx to an INVITE after the final response: a repeat, or another fork's."""
        self._settled = asyncio.Event()
        self._data = bytes(request)
        self._cut_off = self._resent = False
        self._unwatch: Callable[[], None] = lambda: None
        self._start()

    async def final(self) -> Response:
        await self._settled.wait()
        if self.response is None:
            where = addresses.format_address(self.flow.remote)
            fate = "lost its connection" if self._cut_off else "timed out"
            raise NetworkError(
                f"The SIP {self.request.method} to {where} {fate}. "
                "Check the address, and that the server is running."
            )
        return self.response

    def receive(self, response: Response) -> None:
        is_invite = self.request.method == "INVITE"
        if is_invite and response.code >= 300:
            self.flow.send(bytes(self.sibling("ACK", response.headers["To"])))
        if self.response is not None:
            if is_invite and 200 <= response.code < 300:
                self.on_later_answer(response)
        elif response.code >= 200:
            self.response = response
            self._stop_repeating()
            self._unwatch()
            self._end_in(TIMEOUT if is_invite else 0)
            self._settled.set()
        elif is_invite:
            self.is_proceeding = True
            self._stop_repeating()
            self._end_in(RINGING_SECONDS)
            self.on_progress(response)
        elif not self.flow.reliable:
            self._repeat(self._data, T2)
        self.answered.set()

    def _start(self) -> None:
        self.flow = flow = self.flow.live()
        self._unwatch = flow.watch(self._on_flow_lost)
        flow.send(self._data)
        if not flow.is_open:
            self._cut_off = True
            self._end_in(0)
        elif not flow.reliable:
            self._repeat(self._data, ceiling=TIMEOUT if self.request.method == "INVITE" else T2)

    def _on_flow_lost(self) -> None:
        if self.answered.is_set() and self.flow.via_proxy:
            return  # It has the request, and will connect to us for the response.
        if self.flow.is_open and not self._resent:
            # The peer may have closed an idle connection just as we used it.
            self._resent = True
            self._start()
        else:
            self._cut_off = True
            self.end()

    def sibling(self, method: str, to: str) -> Request:
        """The CANCEL, or the ACK of a failure, that belongs to this request."""
        original = self.request.headers
        headers = [
            (name, v) for name in ("Route", "From", "Call-ID") for v in original.getlist(name)
        ]
        headers += [("To", to), ("CSeq", f"{self.request.cseq.sequence} {method}")]
        request = syntax.new_request(method, self.request.uri, headers)
        request.headers.set("Via", original["Via"])
        return request

    def end(self) -> None:
        super().end()
        self._unwatch()
        self.answered.set()
        self._settled.set()


class ServerTransaction(_Timed):
    def __init__(
        self, request: Request, flow: Flow, server: str, forget: Callable[[], object]
    ) -> None:
        super().__init__(flow, forget)
        self.request = request
        self.tag = syntax.token()
        self._server = server
        self.code = 0
        """Of the last response."""
        self.on_cancel: Callable[[], object] = lambda: None
        self.on_ack: Callable[[Request | None], None] | None = None
        """Gets the ACK of our 2xx, or None if it never comes."""
        self._last = b""

    @property
    def finished(self) -> bool:
        return self.code >= 200

    def respond(self, code: int, headers: Headers = (), body: bytes = b"") -> None:
        if self.finished:
            return
        self.code = code
        headers = [*headers, ("Server", self._server)]
        self._last = bytes(syntax.new_response(self.request, code, self.tag, headers, body))
        self.flow.send(self._last)
        self._end_in(TIMEOUT if self.finished else RINGING_SECONDS)
        # A 2xx is repeated even over TCP, since a later hop may be UDP.
        if (
            self.finished
            and self.request.method == "INVITE"
            and (code < 300 or not self.flow.reliable)
        ):
            self._repeat(self._last)

    def refuse(self, refusal: Refusal) -> None:
        first = not self._last
        self.respond(refusal.code, refusal.headers)
        if first:
            # A repeat would be refused in the same way, so strangers need cost no memory.
            self.end()

    def cancel(self, asked_by: "ServerTransaction") -> None:
        if self.flow.secure and not asked_by.flow.secure:
            raise Refusal(481)
        asked_by.tag = self.tag
        asked_by.respond(200)
        if not self.finished:
            self.respond(487)
            self.on_cancel()

    def repeated(self) -> None:
        if self._last:
            self.flow.send(self._last)

    def acknowledged(self, ack: Request | None) -> None:
        self._stop_repeating()
        on_ack, self.on_ack = self.on_ack, None
        if on_ack:
            on_ack(ack)

    def end(self) -> None:
        super().end()
        self.acknowledged(None)


class Transactions:
    """Matches messages to transactions, and hands each new request to `on_request`."""

    def __init__(self, on_request: Callable[[ServerTransaction], None], product: str) -> None:
        self._on_request = on_request
        self._product = product
        # The comment differs from run to run, so that a client can see that we have restarted.
        self._server = f"{product} ({syntax.token()[-8:]})"
        self._clients: dict[tuple[str | None, str], ClientTransaction] = {}
        self._servers: dict[tuple[object, ...], ServerTransaction] = {}

    def send(self, request: Request, flow: Flow) -> ClientTransaction:
        if request.method != "CANCEL":
            add_via(request, flow)
        request.headers.set("User-Agent", self._product)
        key = (branch_of(request), request.method)
        logger.debug("SIP %s %s", request.method, request.uri)
        self._clients[key] = ClientTransaction(request, flow, lambda: self._clients.pop(key, None))
        return self._clients[key]

    def receive(self, data: bytes, flow: Flow) -> None:
        try:
            message = syntax.parse(data.lstrip(b"\r\n"))
        except ParseError as error:
            logger.debug("Dropped a malformed SIP message: %s", error)
            return
        if isinstance(message, Request):
            self._receive_request(message, flow)
            return
        key = (branch_of(message), message.cseq.method)
        if key in self._clients and (flow.secure or not self._clients[key].flow.secure):
            self._clients[key].receive(message)

    def close(self) -> None:
        for server in list(self._servers.values()):
            server.on_ack = None
            server.end()
        for client in list(self._clients.values()):
            client.end()

    def _receive_request(self, request: Request, flow: Flow) -> None:
        # Not by branch: the ACK of a 2xx has its own, and older peers send none.
        call = (request.call_id, syntax.tag(request.from_address), request.cseq.sequence)
        key = (*call, "INVITE" if request.method == "ACK" else request.method)
        existing = self._servers.get(key)
        if existing and existing.flow.secure and not flow.secure:
            return
        flow = _way_back(request, flow)
        if request.method == "ACK":
            if existing and existing.finished:
                if existing.on_ack:
                    existing.flow = flow
                existing.acknowledged(request)
            return
        if existing and branch_of(existing.request) != branch_of(request):
            if existing.code < 300:
                # A proxy forked it, and two of the forks lead to us.
                flow.send(bytes(syntax.new_response(request, 482, syntax.token())))
                return
            existing.end()  # A proxy tries again in another way.
        elif existing:
            if existing.flow.reliable and flow.reliable:
                existing.flow = flow  # It was sent again because its connection broke.
            existing.repeated()
            return
        transaction = ServerTransaction(
            request, flow, self._server, lambda: self._servers.pop(key, None)
        )
        self._servers[key] = transaction
        try:
            if len(self._servers) > MAX_TRANSACTIONS:
                raise Refusal(503, "Too many requests at once")
            if request.method != "CANCEL":
                self._on_request(transaction)
            elif invite := self._servers.get((*call, "INVITE")):
                invite.cancel(transaction)
            else:
                raise Refusal(481)
        except Refusal as refusal:
            transaction.refuse(refusal)


def add_via(request: Request, flow: Flow, branch: str | None = None) -> None:
    sent_by = addresses.format_address(flow.advertised)
    branch = branch or f"z9hG4bK{syntax.token()}"
    request.headers.set("Via", f"SIP/2.0/{flow.protocol} {sent_by};branch={branch};rport")


def branch_of(message: Message) -> str | None:
    return syntax.top_via(message).parameters.get("branch")


def _way_back(request: Request, flow: Flow) -> Flow:
    """Note in the Via where the request really came from (RFC 3581), and answer there."""
    via = syntax.top_via(request)
    _, *others = syntax.values(request, "Via")
    host, port = flow.remote
    wants_port = "rport" in via.parameters
    is_elsewhere = plain_host(via.host) != host
    if wants_port or is_elsewhere:
        seen = via.parameters.without("received", "rport").replace(received=host.partition("%")[0])
        noted = replace(via, parameters=seen.replace(rport=str(port)) if wants_port else seen)
        request.headers.setlist("Via", [str(noted), *others])
    named = via.port if via.port and via.port <= 0xFFFF else default_port(flow.protocol)
    flow.via_proxy |= bool(others) or any(n in request.headers for n in ("Record-Route", "Path"))
    flow.behind_nat = not flow.via_proxy and (is_elsewhere or named != port)
    if isinstance(flow, Connection) and flow.via_proxy and flow.dialled is None:
        flow.reopens_at = Hop(flow.protocol, (host, named), plain_host(via.host))
    return flow if wants_port else flow.towards((host, named))
