"""What calls and subscriptions share: the dialog state of RFC 3261 section 12."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ...net import addresses
from . import locating, syntax
from .connection import Connection
from .fields import URI, Address
from .flow import Flow
from .message import Message, Request, Response
from .sender import Sender
from .syntax import Headers, Refusal
from .transactions import ServerTransaction


@dataclass(eq=False, kw_only=True)
class Conversation:
    """`local` and `remote` are the From and To of our requests, as text."""

    sender: Sender
    flow: Flow
    call_id: str
    local: str
    remote: str
    contact: str
    target: URI
    routes: list[str]
    sequence: int = 0
    remote_sequence: int = -1
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    on_moved: Callable[[], None] = lambda: None
    """The peer has changed its flow."""
    forget: Callable[[], object] = lambda: None
    """Takes it out of its agent's table."""

    @property
    def key(self) -> tuple[str, str]:
        return self.call_id, syntax.tag(Address.parse(self.local))

    def is_with(self, transaction: ServerTransaction) -> bool:
        """Whether a request that bears our tag comes from our peer, and as safely as it must."""
        theirs = syntax.tag(Address.parse(self.remote))
        is_safe = transaction.flow.secure or not self.flow.secure
        return is_safe and theirs == syntax.tag(transaction.request.from_address)

    def receive(self, transaction: ServerTransaction) -> None:
        sequence = transaction.request.cseq.sequence
        if sequence < self.remote_sequence:
            raise Refusal(500, "The request is out of order")
        self.remote_sequence = sequence

    def request(
        self, method: str, headers: Headers = (), body: bytes = b"", sequence: int | None = None
    ) -> Request:
        if sequence is None:
            sequence = self.next_sequence()
        uri, routes = self.target, self.routes
        if (first := syntax.first_route(routes)) and "lr" not in first.parameters:
            # A strict router, from before RFC 3261, wants itself as the request's address.
            uri, routes = first, [*routes[1:], f"<{self.target}>"]
        own = [*(("Route", route) for route in routes), ("From", self.local)]
        own += [("To", self.remote), ("Call-ID", self.call_id), ("CSeq", f"{sequence} {method}")]
        own += [] if method in ("ACK", "BYE") else [("Contact", self.contact)]
        return syntax.new_request(method, uri, [*own, *headers], body)

    async def send(self, method: str, headers: Headers = (), body: bytes = b"") -> Response:
        flow = await self.next_hop()
        request = self.request(method, headers, body)
        return await (await self.sender.exchange(request, flow, self.next_sequence)).final()

    def next_sequence(self) -> int:
        self.sequence += 1
        return self.sequence

    async def next_hop(self) -> Flow:
        return await self.sender.next_hop(self.flow, syntax.first_route(self.routes), self.target)

    def retarget(self, message: Message) -> None:
        if contact := syntax.contact_of(message):
            self.target = syntax.as_target(contact.uri)

    def follow(self, flow: Flow) -> None:
        """The peer has been heard on `flow`: its address changed, or its connection is new."""
        only_for_size = (
            locating.protocol_of(self.target) in (None, "UDP") and not self.flow.reliable
        )
        if flow.protocol == "TCP" and only_for_size:
            return
        if isinstance(self.flow, Connection) and self.flow.user is not None:
            flow.prove(self.flow.user)
        elif flow.reliable:
            flow.prove(Address.parse(self.remote).uri.user or "")
        before, self.flow = self.flow, flow
        if isinstance(before, Connection) and not (flow.reliable or before.via_proxy):
            before.dismiss()
        if (before.protocol, before.remote) != (flow.protocol, flow.remote):
            self.on_moved()


def contact(flow: Flow, user: str | None, uri_parameters: str = "") -> str:
    """A Contact header that leads back to us along `flow`."""
    host, _, port = addresses.format_address(flow.advertised).rpartition(":")
    transport = f";transport={flow.protocol.lower()}" if flow.reliable else ""
    return f"<{URI('sip', host, user, port=int(port))}{transport}{uri_parameters}>"


def in_kind(own_contact: str, request: Request) -> str:
    """Our Contact as sips: if, and only if, `request` is for that (RFC 5630 section 5.1)."""
    hops = syntax.addresses_in(request, "Record-Route") or syntax.addresses_in(request, "Contact")
    if "sips" not in (request.uri.scheme, *(hop.uri.scheme for hop in hops[:1])):
        return own_contact
    return as_sips(own_contact)


def as_sips(own_contact: str) -> str:
    address = Address.parse(own_contact)
    uri = address.uri
    if locating.protocol_of(uri) != "TLS":
        return own_contact
    secure = replace(uri, scheme="sips", parameters=uri.parameters.without("transport"))
    return str(replace(address, uri=secure))
