"""One client or phone of a user, and the way to it."""

import contextlib
from dataclasses import dataclass, replace
from typing import Self

from ...model import Address
from ...net import addresses
from ..poc.names import PRODUCT
from ..stack import fields, syntax
from ..stack.fields import URI, Via, plain_host
from ..stack.flow import Flow
from ..stack.transactions import ServerTransaction


@dataclass(frozen=True)
class Device:
    contact: URI
    flow: Flow
    """Requests go back the way that it came, since NATs let nothing else in."""
    source: Address
    """Where it is: the far end of the flow, or what a trusted proxy says."""
    routes: tuple[str, ...] = ()
    instance: str | None = None
    """The name that it keeps through a restart (RFC 5626)."""
    is_pocclient: bool = False
    """Ours, of which each instance has one session, and one call at a time."""

    @classmethod
    def behind(cls, transaction: ServerTransaction, *, trusted: bool) -> Self:
        """The sender of a request. `trusted` says whether it came by one of our own proxies."""
        request, flow = transaction.request, transaction.flow
        source = (trusted and _before_proxy(transaction)) or flow.remote
        is_pocclient = request.headers.get("User-Agent", "").startswith(PRODUCT)
        routes = tuple(syntax.values(request, "Path"))
        device = cls(request.from_address.uri, flow, source, routes, None, is_pocclient)
        contact = syntax.contact_of(request)
        return device.at(contact) if contact else device

    def at(self, contact: fields.Address) -> Self:
        instance = plain_instance(contact.parameters.get("+sip.instance") or "")
        return replace(self, contact=contact.uri, instance=instance or None)

    def is_same(self, other: "Device") -> bool:
        if self.instance or other.instance:
            return self.instance == other.instance
        return self.contact.same_as(other.contact)

    @property
    def route_headers(self) -> list[tuple[str, str]]:
        return [("Route", route) for route in self.routes]


def plain_instance(text: str) -> str:
    """An instance as a Contact or a settings document spells it, in one spelling."""
    return text.strip("<> ").lower().removeprefix("urn:uuid:")[:255]


def _before_proxy(transaction: ServerTransaction) -> Address | None:
    with contextlib.suppress(ValueError, IndexError):
        via = Via.parse(syntax.values(transaction.request, "Via")[1])
        host = plain_host(via.parameters.get("received") or via.host)
        if addresses.is_numeric(host):
            return host, syntax.number(via.parameters.get("rport"), via.port or 5060)
    return None
