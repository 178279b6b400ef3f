"""From a SIP address to the servers behind it, by NAPTR, SRV and address records (RFC 3263)."""

import asyncio
import contextlib
import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...errors import NetworkError
from ...model import Address
from ...net import addresses, environment
from .fields import URI, plain_host

if TYPE_CHECKING:
    from dns.asyncresolver import Resolver

LOOKUP_SECONDS = 2.0
"""For each step. A silent name server must not hold up a host that the system knows anyway."""
MAX_HOPS = 16
_SERVICES = {"UDP": "_sip._udp", "TCP": "_sip._tcp", "TLS": "_sips._tcp"}
_NAPTR_PROTOCOLS = {b"SIP+D2U": "UDP", b"SIP+D2T": "TCP", b"SIPS+D2T": "TLS"}


@dataclass(frozen=True)
class Hop:
    protocol: str
    address: Address
    name: str
    """What its certificate must say: the name that was asked for, not one that DNS led to."""


def protocol_of(uri: URI) -> str | None:
    """The transport that `uri` insists on, if any."""
    return (
        "TLS" if uri.scheme == "sips" else (uri.parameters.get("transport") or "").upper() or None
    )


def default_port(protocol: str) -> int:
    return 5061 if protocol == "TLS" else 5060


async def locate(uri: URI, protocol: str | None = None) -> list[Hop]:
    """Where to send a request for `uri`, in the order to try. Raises NetworkError if nowhere."""
    protocol = protocol or protocol_of(uri)
    name = plain_host(uri.host)
    host = plain_host(uri.parameters.get("maddr") or name)
    if not host or protocol not in (None, *_SERVICES) or (uri.port or 0) > 0xFFFF:
        raise NetworkError(f"There is no way to reach {str(uri)!r}. Use sip: with udp, tcp or tls.")
    if uri.port is None and (resolver := _resolver_for(host)):
        services = await _services(resolver, host, protocol)
        found = await asyncio.gather(*(_addresses(resolver, target) for _, target, _ in services))
        hops = [
            Hop(kind, (ip, port), name)
            for (kind, _, port), ips in zip(services, found, strict=True)
            for ip in ips
        ]
        if hops:
            return hops[:MAX_HOPS]
        if services:
            raise NetworkError(f"The SRV records of {host!r} lead to no server. Check its DNS.")
    protocol = protocol or "UDP"
    port = uri.port or default_port(protocol)
    return [Hop(protocol, (ip, port), name) for ip in await addresses.resolve(host)][:MAX_HOPS]


def _resolver_for(host: str) -> "Resolver | None":
    servers = environment.current.get().nameservers
    is_local = "." not in host or host.rstrip(".").endswith((".local", ".localhost"))
    if servers == () or is_local or addresses.is_numeric(host):
        return None
    # Loaded late: it is slow to import, and an address with a port never needs it.
    import dns.asyncresolver
    import dns.nameserver

    try:
        resolver = dns.asyncresolver.Resolver(configure=servers is None)
    except dns.exception.DNSException:
        return None
    if servers:
        resolver.nameservers = [dns.nameserver.Do53Nameserver(*server) for server in servers]
    resolver.timeout, resolver.lifetime = LOOKUP_SECONDS / 2, LOOKUP_SECONDS
    return resolver


async def _ask(resolver: "Resolver", name: str, kind: str) -> list[Any]:
    import dns.exception

    with contextlib.suppress(dns.exception.DNSException, OSError, UnicodeError):
        async with asyncio.timeout(LOOKUP_SECONDS):
            return list(await resolver.resolve(name, kind, search=False))
    return []


async def _services(
    resolver: "Resolver", host: str, protocol: str | None
) -> list[tuple[str, str, int]]:
    """The protocol, host and port of each server."""
    usual = [
        (kind, f"{_SERVICES[kind]}.{host}") for kind in ([protocol] if protocol else _SERVICES)
    ]
    # Asked together, since most domains have none of these and would pay for each in turn.
    pointers, *answers = await asyncio.gather(
        asyncio.sleep(0, []) if protocol else _ask(resolver, host, "NAPTR"),
        *(_ask(resolver, name, "SRV") for _, name in usual),
    )
    named = [
        (_NAPTR_PROTOCOLS[pointer.service.upper()], str(pointer.replacement))
        for pointer in sorted(pointers, key=lambda each: (each.order, each.preference))
        if pointer.service.upper() in _NAPTR_PROTOCOLS and pointer.flags.lower() == b"s"
    ][:MAX_HOPS]
    if named:
        answers = await asyncio.gather(*(_ask(resolver, name, "SRV") for _, name in named))
    return [
        (kind, str(record.target), record.port)
        for (kind, _), records in zip(named or usual, answers, strict=True)
        for record in _in_order(records)
    ][:MAX_HOPS]


def _in_order(records: list[Any]) -> list[Any]:
    """By priority, and within one by a draw in proportion to weight (RFC 2782)."""
    random = environment.current.get().random
    return sorted(records, key=lambda r: (r.priority, random.expovariate(r.weight or 0.01)))


async def _addresses(resolver: "Resolver", target: str) -> list[str]:
    if target == ".":  # The service is decidedly not offered.
        return []
    found = await asyncio.gather(_ask(resolver, target, "A"), _ask(resolver, target, "AAAA"))
    if ips := [record.address for record in itertools.chain(*found)]:
        return ips
    with contextlib.suppress(NetworkError):
        if environment.current.get().nameservers is None:
            return await addresses.resolve(target.rstrip("."))
    return []
