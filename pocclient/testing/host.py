"""A machine on the simulated network: its addresses, its NAT, and its bad moments."""

import asyncio
import errno
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import Context, ContextVar, Token
from typing import Any, Self

from ..model import Address

ANY_HOST = ("0.0.0.0", "::")
NAT_SECONDS = 30.0
"""How long a NAT lets a peer answer after we last sent to it. Connections get longer."""
NAT_STREAM_SECONDS = 7200.0
_PORTS = range(20_000, 65_536)

current: "ContextVar[Host]" = ContextVar("host")
_entered: "ContextVar[tuple[Token[Host], ...]]" = ContextVar("entered", default=())


def os_error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Host:
    """Made by `Network.host`. Sessions and servers that start inside `with host:` run on it."""

    def __init__(
        self, addresses: Sequence[str], nat: str | None, owners: "dict[str, Host]", ports: "Ports"
    ) -> None:
        self._owners, self._ports = owners, ports
        self._bound: dict[tuple[str, Address], Any] = {}
        self._put_off: list[Callable[[], None]] | None = None
        self._asleep = False
        self.move(*addresses, nat=nat)

    def __enter__(self) -> Self:
        _entered.set((*_entered.get(), current.set(self)))
        return self

    def __exit__(self, *exception: object) -> None:
        *outer, token = _entered.get()
        _entered.set(tuple(outer))
        current.reset(token)

    def move(self, *addresses: str, nat: str | None = None) -> None:
        """Have these addresses in place of the old ones. With none, there is no network."""
        self._addresses, self._nat = addresses, nat
        self._owners.update(dict.fromkeys((*addresses, nat) if nat else addresses, self))
        self.rebind()

    def rebind(self) -> None:
        """The NAT forgets everything, so that each socket's next packet comes from a new port."""
        self._outside: dict[tuple[str, Address], Address] = {}
        self._inside: dict[Address, Address] = {}
        self._open_until: dict[tuple[Address, Address], float] = {}

    def stall(self, seconds: float) -> None:
        """Block its event loop: no timer runs, and what arrives waits in the sockets."""
        if self._put_off is None:
            self._put_off = []
            asyncio.get_running_loop().call_later(seconds, self._wake, context=Context())

    def suspend(self, seconds: float) -> None:
        """Close the lid: as `stall`, but what arrives is lost."""
        self._asleep |= self._put_off is None
        self.stall(seconds)

    def _wake(self) -> None:
        put_off, self._put_off, self._asleep = self._put_off or [], None, False
        for work in put_off:
            asyncio.get_running_loop().call_soon(work)

    def _run(self, work: Callable[[], None]) -> None:
        if self._put_off is None:
            work()
        else:
            self._put_off.append(work)

    def _has(self, ip: str) -> bool:
        return ip in self._addresses

    def _route_to(self, ip: str) -> str:
        for own in self._addresses:
            if (":" in own) == (":" in ip):
                return own
        raise os_error(errno.ENETUNREACH)

    def _bind(self, protocol: str, address: Address, user: object) -> Address:
        ip, port = address
        if ip not in (*ANY_HOST, "127.0.0.1") and not self._has(ip):
            raise os_error(errno.EADDRNOTAVAIL)
        for candidate in [port] if port else self._ports.some():
            if self._bound.setdefault((protocol, (ip, candidate)), user) is user:
                return ip, candidate
        raise os_error(errno.EADDRINUSE)

    def _bound_to(self, protocol: str, address: Address) -> Any:
        bound = self._bound
        return (
            bound.get((protocol, address))
            or bound.get((protocol, (ANY_HOST[0], address[1])))
            or bound.get((protocol, (ANY_HOST[1], address[1])))
        )

    def _leaving(self, protocol: str, source: Address, peer: Address, now: float) -> Address:
        """The source as the rest of the network sees it."""
        if not self._has(source[0]):
            raise os_error(errno.ENETUNREACH)
        if self._nat is None:
            return source
        outside = self._outside.get((protocol, source))
        if outside is None:
            outside = self._outside[protocol, source] = (self._nat, next(self._ports.some()))
            self._inside[outside] = source
        lasts = NAT_SECONDS if protocol == "udp" else NAT_STREAM_SECONDS
        self._open_until[outside, peer] = now + lasts
        return outside

    def _arriving(self, destination: Address, peer: Address, now: float) -> Address | None:
        """The destination as our sockets see it, if the packet gets in."""
        if self._asleep:
            return None
        if self._nat is None:
            return destination if self._has(destination[0]) else None
        is_open = now <= self._open_until.get((destination, peer), -1.0)
        return self._inside[destination] if is_open else None


class Everywhere(Host):
    """Where all runs that is on no other host. It has every address that they have never had."""

    def _has(self, ip: str) -> bool:
        return ip not in self._owners

    def _route_to(self, ip: str) -> str:
        return ip if self._has(ip) else "::1" if ":" in ip else "127.0.0.1"


class Ports:
    """Hands out port numbers in turn, for the whole network."""

    def __init__(self) -> None:
        self.start_over()

    def start_over(self) -> None:
        self._count = itertools.count(1)

    def some(self) -> Iterator[int]:
        return (_PORTS[next(self._count) % len(_PORTS)] for _ in _PORTS)
