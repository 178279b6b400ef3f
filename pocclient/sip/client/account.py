"""Who a SIP client is, and how it reaches its server."""

import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from sipmessage import URI, Parameters

from ...errors import InvalidArgument
from ...session.options import Options
from ..stack import syntax


@dataclass(frozen=True)
class Account:
    target: URI
    user: URI
    name: str | None
    private: bool
    proxy: URI | None
    tls: ssl.SSLContext | None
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
    ) -> Self:
        uri = syntax.parse_uri(target)
        hop = None
        if proxy:
            hop = syntax.parse_uri(proxy if re.match("sips?:", proxy, re.I) else f"sip:{proxy}")
        transports = {_transport(each) for each in (uri, hop) if each}
        if not transports <= {"udp", "tcp", "tls"}:
            raise InvalidArgument("The transport must be udp, tcp or tls.")
        if ca and "tls" not in transports:
            raise InvalidArgument("A CA file is for TLS, and this address is not. Use sips:.")
        name = options.get("name")
        fallback = (
            re.sub(r"\W+", "-", name or "").strip("-").lower() or f"user-{syntax.token()[:8]}"
        )
        user = syntax.bare(_complete(options.get("user") or fallback, uri))
        if user.user is None:
            raise InvalidArgument(f"{user} names no user. Write sip:NAME@HOST.")
        tls = _trusting(ca) if "tls" in transports else None
        return cls(uri, user, name, options.get("private", False), hop, tls, password)

    @property
    def hop(self) -> tuple[str, int]:
        """The host and port that our requests go to first."""
        uri = self.proxy or self.target
        return uri.host.strip("[]"), uri.port or (5061 if self.tls else 5060)

    @property
    def uses_udp(self) -> bool:
        return self.tls is None and _transport(self.proxy or self.target) == "udp"

    @property
    def server(self) -> URI:
        return replace(self.target, user=None)

    def addresses(self, names: Sequence[str]) -> list[URI]:
        """Full addresses; a bare name is taken to be at our own server."""
        uris = [_complete(name, self.target) for name in names]
        if self.tls is None and any(uri.scheme == "sips" for uri in uris):
            raise InvalidArgument("A sips: address cannot be called without TLS. Connect by sips:.")
        return uris

    def headers(self, to: URI) -> list[tuple[str, str]]:
        headers = [("From", syntax.name_address(self.user, self.name))]
        headers += [("To", syntax.name_address(syntax.bare(to)))]
        if self.proxy:
            loose = replace(self.proxy, parameters=self.proxy.parameters.replace(lr=None))
            headers += [("Route", syntax.name_address(loose))]
        return headers


def _complete(name: str, server: URI) -> URI:
    if re.match("sips?:", name, re.I):
        return syntax.parse_uri(name)
    if "@" in name:
        return syntax.parse_uri(f"{server.scheme}:{name}")
    return replace(server, user=name, parameters=Parameters())


def _transport(uri: URI) -> str:
    return "tls" if uri.scheme == "sips" else (uri.parameters.get("transport") or "udp").lower()


def _trusting(ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=None if ca is None else os.fspath(ca))
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InvalidArgument(
            f"Cannot use the CA file {str(ca)!r}: {cause}. Give a PEM file."
        ) from None
