"""Who a SIP client is, and how it reaches its server."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from ...errors import InvalidArgument
from ...session.options import Options
from ..stack import locating, syntax
from ..stack.fields import URI, Parameters
from ..stack.tls import Trust


@dataclass(frozen=True)
class Account:
    target: URI
    user: URI
    name: str | None
    private: bool
    proxy: URI | None
    tls: Trust | None
    password: str | None = field(repr=False)

    @classmethod
    def of(
        cls,
        target: str,
        options: Options,
        *,
        password: str | None,
        proxy: str | None,
        ca: str | os.PathLike[str] | None,
        fingerprint: str | None = None,
    ) -> Self:
        uri = syntax.parse_uri(target)
        hop = None
        if proxy:
            hop = syntax.parse_uri(proxy if re.match("sips?:", proxy, re.I) else f"sip:{proxy}")
        transports = {locating.protocol_of(each) for each in (uri, hop) if each}
        if not transports <= {None, "UDP", "TCP", "TLS"}:
            raise InvalidArgument("The transport must be udp, tcp or tls.")
        if (ca or fingerprint) and "TLS" not in transports:
            given = "A CA file" if ca else "A fingerprint"
            raise InvalidArgument(f"{given} is for TLS, and this address is not. Use sips:.")
        name = options.get("name")
        fallback = (
            re.sub(r"\W+", "-", name or "").strip("-").lower() or f"user-{syntax.token()[:8]}"
        )
        user = syntax.bare(_complete(options.get("user") or fallback, uri))
        if user.user is None:
            raise InvalidArgument(f"{user} names no user. Write sip:NAME@HOST.")
        tls = Trust.of(ca, fingerprint) if "TLS" in transports else None
        return cls(uri, user, name, options.get("private", False), hop, tls, password)

    @property
    def first_hop(self) -> URI:
        return self.proxy or self.target

    @property
    def server(self) -> URI:
        parameters = self.target.parameters.without("session", "user")
        return replace(self.target, user=None, parameters=parameters, headers=None)

    def addresses(self, names: Sequence[str]) -> list[URI]:
        """Full addresses; a bare name is taken to be at our own server."""
        uris = [_complete(name, self.target) for name in names]
        if self.tls is None and any(uri.scheme == "sips" for uri in uris):
            raise InvalidArgument("A sips: address cannot be called without TLS. Connect by sips:.")
        return uris

    def headers(self, to: URI, service_route: Sequence[str] = ()) -> list[tuple[str, str]]:
        """From, To and the route, which leads on from the proxy as the registrar has said."""
        headers = [("From", syntax.name_address(self.user, self.name))]
        headers += [("To", syntax.name_address(syntax.bare(to)))]
        if self.proxy and not _begins_at(service_route, self.proxy):
            loose = replace(self.proxy, parameters=self.proxy.parameters.replace(lr=None))
            headers += [("Route", syntax.name_address(loose))]
        return headers + [("Route", route) for route in service_route]


def _begins_at(routes: Sequence[str], proxy: URI) -> bool:
    first = syntax.first_route(routes)
    return first is not None and (first.host, first.port) == (proxy.host, proxy.port)


def _complete(name: str, server: URI) -> URI:
    if re.match("sips?:", name, re.I):
        return syntax.parse_uri(name)
    if "@" in name:
        return syntax.parse_uri(f"{server.scheme}:{name}")
    return replace(server, user=name, parameters=Parameters())
