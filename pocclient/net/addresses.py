"""Host names, ports and routes."""

import asyncio
import contextlib
import errno
import ipaddress
import os
import re
import socket
from typing import Any

from ..errors import InvalidArgument, NetworkError
from ..model import Address
from . import environment

DEFAULT_PORT = 5004
_TARGET = re.compile(r"(?:\[(?P<v6>[^\s\]]+)\]|(?P<host>[^\s:\[\]/@]+))(?::(?P<port>[0-9]{1,5}))?")


def parse_target(target: str, default_port: int = DEFAULT_PORT) -> Address:
    """Split HOST, HOST:PORT, an IPv6 address, or [IPv6]:PORT."""
    target = target.strip()
    if is_numeric(target):
        return target, default_port
    match = _TARGET.fullmatch(target)
    if match is None:
        raise InvalidArgument(
            f"{target!r} is not an address. Write HOST, HOST:PORT, [IPv6]:PORT or sip:GROUP@HOST."
        )
    return match["v6"] or match["host"], check_port(int(match["port"] or default_port))


def check_port(port: int, lowest: int = 1) -> int:
    if not lowest <= port <= 0xFFFF:
        raise InvalidArgument(f"There is no port {port}. Choose one from {lowest} to 65535.")
    return port


def format_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


async def resolve(host: str) -> list[str]:
    """The host's addresses, IPv4 first."""
    if is_numeric(host):
        return [str(ipaddress.ip_address(host))]
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        raise NetworkError(f"The host {host!r} is unknown. Check its spelling.") from None
    return sorted(dict.fromkeys(str(info[4][0]) for info in found), key=lambda ip: ":" in ip)


def family_of(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def with_scope(address: Address) -> tuple[Any, ...]:
    """As sockets take it: the interface of fe80::1%eth0 is a field of its own."""
    if "%" not in address[0]:
        return address
    return socket.getaddrinfo(*address, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST)[0][4]


def route_to(remote: Address) -> str:
    """Our own address on the way to `remote`. Nothing is sent. Raises OSError if there is none."""
    with contextlib.closing(environment.current.get().udp_socket(family_of(remote[0]))) as probe:
        probe.connect(with_scope(remote))
        return str(probe.getsockname()[0])


async def local_host_towards(remote: Address) -> str:
    """`route_to`, for a name too, and with an error that a user can read."""
    try:
        return route_to(((await resolve(remote[0]))[0], remote[1]))
    except OSError as error:
        raise unreachable(remote, error) from None


def unreachable(remote: Address, error: OSError) -> NetworkError:
    cause = os.strerror(error.errno) if error.errno else "no answer"
    return NetworkError(
        f"Cannot reach {format_address(remote)}: {cause}. Check the address and the network."
    )


def cannot_listen(local: Address, error: OSError) -> NetworkError:
    where = format_address(local)
    if error.errno == errno.EADDRINUSE:
        return NetworkError(f"The port of {where} is in use. Choose another, or stop its user.")
    cause = os.strerror(error.errno) if error.errno else str(error)
    return NetworkError(
        f"Cannot listen on {where}: {cause}. Use an address of this machine and a port above 1023."
    )
