"""Getting a request to its final answer, through challenges, redirects and size limits."""

import asyncio
import contextlib
import ipaddress
import itertools
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

from ...errors import NetworkError, PocError
from ...net import addresses
from . import digest, failures, locating, syntax
from .bodies import SDP
from .fields import URI, Address, CSeq, plain_host
from .flow import Flow
from .message import Request, Response
from .syntax import Headers, Refusal
from .tasks import Tasks
from .transactions import ClientTransaction, Transactions
from .transport import Transports

MAX_ATTEMPTS = 16
"""Each challenger whose nonces are good for once only doubles the attempts needed."""
MAX_REDIRECTS = 5
MAX_DATAGRAM_REQUEST = 1300
_ADDED_LATER = 150
"""Room for the Via and the User-Agent."""
_MAX_DEMANDED_SECONDS = 24 * 3600
_REDIRECTS = frozenset(range(300, 400)) - {305, 380}
"""An unknown code counts as 300. Those two name a proxy and another service, not the callee."""
_DEMANDS = {422: ("Min-SE", ("Min-SE", "Session-Expires")), 423: ("Min-Expires", ("Expires",))}

OnSent = Callable[[ClientTransaction], None]


class Sender:
    """The part of an agent that its dialogs use."""

    def __init__(
        self,
        transactions: Transactions,
        credentials: digest.Credentials,
        *,
        keeps_to_flow: bool,
        allow: str,
        extensions: Sequence[str],
    ) -> None:
        self.transactions = transactions
        self.transports = Transports(transactions.receive)
        self.keeps_to_flow = keeps_to_flow
        """Send later requests the way the dialog began, as NAT and outbound proxies need."""
        self.allow, self.extensions = allow, extensions
        self.is_own_proxy: Callable[[str, Flow], bool] = lambda host, flow: False
        """Whether a route may lead away from a flow to this address, though we keep to flows."""
        self.follows_redirects = False
        """A server must not: it would take a group's speech wherever a phone pointed."""
        self.privacy: list[tuple[str, str]] = []
        """The header that asks for it, if we do."""
        self._credentials = credentials
        self._tasks, self._parting = Tasks(), Tasks()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run `work` until it ends, or we close."""
        return self._tasks.spawn(work)

    def finish_later(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a goodbye, which closing waits a moment for."""
        self._parting.spawn(work)

    def error_for(self, response: Response, target: object) -> PocError:
        credentials = self._credentials
        has_password = credentials.password is not None
        return failures.error_for(response, target, credentials.username, has_password)

    @property
    def abilities(self) -> list[tuple[str, str]]:
        """The answer to OPTIONS."""
        return [("Allow", self.allow), ("Accept", SDP), ("Supported", ", ".join(self.extensions))]

    def misplaced(self, request: Request) -> Refusal:
        """For a request that nobody takes. A 405 must not name a method that Allow lists."""
        if request.method not in self.allow.split(", "):
            return Refusal(405, headers=[("Allow", self.allow)])
        if syntax.tag(request.to_address):
            return Refusal(403, f"{request.method} is not taken within this call")
        return Refusal(481)

    async def request(
        self, method: str, uri: URI, flow: Flow, headers: Headers, body: bytes = b""
    ) -> Response:
        """Send a request that belongs to no dialog. `headers` hold From (without a tag) and To."""
        request = first_request(method, uri, headers, body)
        return await (await self.pursue(request, flow, itertools.count(2).__next__)).final()

    async def pursue(
        self,
        request: Request,
        flow: Flow,
        next_sequence: Callable[[], int],
        on_sent: OnSent = lambda transaction: None,
    ) -> ClientTransaction:
        """Like `exchange`, but try the addresses that a redirect names (RFC 3261 8.1.3.4)."""
        if route := syntax.first_route(syntax.values(request, "Route")):
            flow = await self.next_hop(flow, route, request.uri)
        last = await self.exchange(request, flow, next_sequence, on_sent)
        tried, waiting = [request.uri], self._redirections(last)
        while waiting and len(tried) <= MAX_REDIRECTS:
            target = waiting.pop(0)
            if any(target.same_as(each) for each in tried):
                continue
            tried.append(target)
            request = request.copy()
            request.uri, request.cseq = target, CSeq(next_sequence(), request.method)
            try:
                onward = flow if "Route" in request.headers else await self.reach(target)
                last = await self.exchange(request, onward, next_sequence, on_sent)
            except NetworkError:
                if waiting:
                    continue
                raise
            if not 300 <= (await last.final()).code < 600:
                break
            waiting[:0] = self._redirections(last)
        return last

    async def exchange(
        self,
        request: Request,
        flow: Flow,
        next_sequence: Callable[[], int],
        on_sent: OnSent = lambda transaction: None,
    ) -> ClientTransaction:
        """Send `request` until it gets a final answer that is not a demand we can meet."""
        login = digest.Login(self._credentials)
        for _ in range(MAX_ATTEMPTS):
            login.sign(request)
            transaction = await self._send(request, flow, on_sent)
            # A copy, since the finished transaction may still have to acknowledge the old one.
            request = request.copy()
            if not _amend(request, await transaction.final(), login):
                break
            request.cseq = CSeq(next_sequence(), request.method)
        return transaction

    async def next_hop(self, flow: Flow, route: URI | None, target: URI) -> Flow:
        """The way to the first `route`, or else to `target`; `flow` if no other is any good."""
        uri = route or target
        host, port = plain_host(uri.host), uri.port or locating.default_port("UDP")
        if flow.reliable or (host, port) == flow.remote:
            return flow
        if self.keeps_to_flow:
            is_udp = locating.protocol_of(uri) in (None, "UDP") and port <= 0xFFFF
            is_near = addresses.is_numeric(host) and (":" in host) == (":" in flow.remote[0])
            may_leave = route and is_udp and is_near and self.is_own_proxy(host, flow)
            return flow.towards((host, port)) if may_leave else flow
        with contextlib.suppress(PocError):
            if not _is_hidden_behind(host, flow):
                return await self.reach(uri)
        return flow

    async def reach(self, uri: URI) -> Flow:
        """A way to the first server behind `uri` that can be reached."""
        *first, last = await locating.locate(uri)
        for hop in first:
            with contextlib.suppress(NetworkError):
                return await self.transports.flow_to(hop)
        return await self.transports.flow_to(last)

    async def _send(self, request: Request, flow: Flow, on_sent: OnSent) -> ClientTransaction:
        """By TCP if it is large (RFC 3261 18.1.1), and by UDP after all if that fails."""
        way = flow
        if not flow.reliable and len(bytes(request)) + _ADDED_LATER > MAX_DATAGRAM_REQUEST:
            way = await self.transports.detour(flow)
        while True:
            transaction = self.transactions.send(request.copy(), way)
            transaction.home = flow
            on_sent(transaction)
            try:
                await transaction.final()
            except NetworkError:
                if way is flow or way.is_open:
                    raise
                self.transports.shun_tcp(flow.remote)
                way = flow
            else:
                return transaction

    def _redirections(self, transaction: ClientTransaction) -> list[URI]:
        response = transaction.response
        if not (self.follows_redirects and response and response.code in _REDIRECTS):
            return []
        contacts = sorted(syntax.addresses_in(response, "Contact"), key=_preference, reverse=True)
        return list(_no_weaker(transaction, contacts))


def first_request(method: str, uri: URI, headers: Headers, body: bytes = b"") -> Request:
    """A request with a Call-ID and a From tag of its own."""
    own = [("Call-ID", syntax.token()), ("CSeq", f"1 {method}")]
    request = syntax.new_request(method, uri, [*headers, *own], body)
    request.headers.set("From", f"{request.headers['From']};tag={syntax.token()}")
    return request


def _is_hidden_behind(host: str, flow: Flow) -> bool:
    """It is an address that only the peer's own network knows."""
    is_private = addresses.is_numeric(host) and ipaddress.ip_address(host).is_private
    return is_private and ipaddress.ip_address(flow.remote[0]).is_global


def _amend(request: Request, response: Response, login: digest.Login) -> bool:
    """Change `request` as `response` demands; False if there is no point in trying again."""
    if response.code in (401, 407):
        return login.take_up(response)
    demand, names = _DEMANDS.get(response.code, ("", ()))
    seconds = syntax.number(response.headers.get(demand), 0)
    if not names or not 0 < seconds <= _MAX_DEMANDED_SECONDS:
        return False
    before = bytes(request)
    for name in names:
        _, semicolon, parameters = request.headers.get(name, "").partition(";")
        request.headers.set(name, f"{seconds}{semicolon}{parameters}")
    return bytes(request) != before


def _preference(contact: Address) -> float:
    try:
        return float(contact.parameters.get("q") or 1)
    except ValueError:
        return 0.0


def _no_weaker(transaction: ClientTransaction, contacts: list[Address]) -> Iterator[URI]:
    """The SIP addresses among `contacts` that would not take a request out of TLS."""
    request = transaction.request
    for uri in (contact.uri for contact in contacts if contact.uri.host):
        stays_secure = "Route" in request.headers or locating.protocol_of(uri) == "TLS"
        if uri.scheme == "sips" or (
            request.uri.scheme != "sips" and (stays_secure or not transaction.flow.secure)
        ):
            yield syntax.as_target(uri)
