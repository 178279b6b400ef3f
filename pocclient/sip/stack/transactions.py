"""Requests and their responses, repeated as RFC 3261 section 17 says."""

import asyncio
import logging
import re
from collections.abc import Callable

from sipmessage import Request, Response

from ...errors import NetworkError, ParseError
from ...net import addresses
from . import syntax
from .syntax import Headers, Refusal
from .transport import Flow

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
        self.on_repeat: Callable[[], None] = lambda: None
        """Acknowledges the final response to an INVITE again."""
        self._settled = asyncio.Event()
        self._data = syntax.serialize(request)
        flow.send(self._data)
        if not flow.is_open:
            self._end_in(0)
        elif not flow.reliable:
            self._repeat(self._data, ceiling=TIMEOUT if request.method == "INVITE" else T2)

    async def final(self) -> Response:
        await self._settled.wait()
        if self.response is None:
            where = addresses.format_address(self.flow.remote)
            raise NetworkError(
                f"The SIP {self.request.method} to {where} timed out. "
                "Check the address, and that the server is running."
            )
        return self.response

    def receive(self, response: Response) -> None:
        is_invite = self.request.method == "INVITE"
        if self.response is not None:
            if response.code >= 200:
                self.on_repeat()
        elif response.code >= 200:
            self.response = response
            self._stop_repeating()
            self._end_in(TIMEOUT if is_invite else 0)
            if is_invite and response.code >= 300:
                ack = syntax.serialize(self.sibling("ACK", response.headers["To"]))
                self.on_repeat = lambda: self.flow.send(ack)
                self.on_repeat()
            self._settled.set()
        elif is_invite and not self.answered.is_set():
            self._stop_repeating()
            self._end_in(RINGING_SECONDS)
        elif not is_invite and not self.flow.reliable:
            self._repeat(self._data, T2)
        self.answered.set()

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
        self.answered.set()
        self._settled.set()


class ServerTransaction(_Timed):
    def __init__(self, request: Request, flow: Flow, forget: Callable[[], object]) -> None:
        super().__init__(flow, forget)
        self.request = request
        self.tag = syntax.token()
        self.finished = False
        self.on_cancel: Callable[[], object] = lambda: None
        self.on_ack: Callable[[Request | None], None] | None = None
        """Gets the ACK of our 2xx, or None if it never comes."""
        self._last = b""

    def respond(self, code: int, headers: Headers = (), body: bytes = b"") -> None:
        if self.finished:
            return
        self.finished = code >= 200
        self._last = syntax.serialize(
            syntax.new_response(self.request, code, self.tag, headers, body)
        )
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

    def __init__(self, on_request: Callable[[ServerTransaction], None]) -> None:
        self._on_request = on_request
        self._clients: dict[tuple[str | None, str], ClientTransaction] = {}
        self._servers: dict[tuple[object, ...], ServerTransaction] = {}

    def send(self, request: Request, flow: Flow) -> ClientTransaction:
        if request.method != "CANCEL":
            add_via(request, flow)
        key = (syntax.top_via(request).parameters.get("branch"), request.method)
        logger.debug("SIP %s %s", request.method, request.uri)
        self._clients[key] = ClientTransaction(request, flow, lambda: self._clients.pop(key, None))
        return self._clients[key]

    def receive(self, data: bytes, flow: Flow) -> None:
        try:
            if len(data) > syntax.MAX_MESSAGE:
                raise ParseError("it is too large")
            message = syntax.parse(data.lstrip(b"\r\n"))
        except ParseError as error:
            logger.debug("Dropped a malformed SIP message: %s", error)
            return
        if isinstance(message, Request):
            self._receive_request(message, flow)
            return
        key = (syntax.top_via(message).parameters.get("branch"), message.cseq.method)
        if key in self._clients and 100 <= message.code < 700:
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
        if request.method == "ACK":
            if existing and existing.finished:
                existing.acknowledged(request)
            return
        if existing:
            existing.repeated()
            return
        transaction = ServerTransaction(
            request, _way_back(request, flow), lambda: self._servers.pop(key, None)
        )
        self._servers[key] = transaction
        try:
            if len(self._servers) > MAX_TRANSACTIONS:
                raise Refusal(503, "Too many requests at once")
            if request.method == "CANCEL":
                _cancel(self._servers.get((*call, "INVITE")), transaction)
            else:
                self._on_request(transaction)
        except Refusal as refusal:
            transaction.refuse(refusal)


def add_via(request: Request, flow: Flow) -> None:
    sent_by = addresses.format_address(flow.local)
    branch = f"z9hG4bK{syntax.token()}"
    request.headers.set("Via", f"SIP/2.0/{flow.protocol} {sent_by};branch={branch};rport")


def _cancel(invite: ServerTransaction | None, cancel: ServerTransaction) -> None:
    if invite is None:
        raise Refusal(481)
    cancel.tag = invite.tag
    cancel.respond(200)
    if not invite.finished:
        invite.respond(487)
        invite.on_cancel()


def _way_back(request: Request, flow: Flow) -> Flow:
    """Note in the Via where the request really came from (RFC 3581), and answer there."""
    via = syntax.top_via(request)
    first, *others = syntax.values(request, "Via")
    host, port = flow.remote
    wants_port = "rport" in via.parameters
    first = re.sub(r";\s*(received|rport)\b[^;]*", "", first)
    if wants_port or via.host.strip("[]") != host:
        first += f";received={host}" + (f";rport={port}" if wants_port else "")
    request.headers.setlist("Via", [first, *others])
    named = via.port or 5060
    return flow if wants_port or named > 0xFFFF else flow.towards((host, named))
