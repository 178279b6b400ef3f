"""A simulated UDP network under the real client and server."""

import asyncio
import contextvars
import errno
import heapq
import itertools
import socket
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from random import Random
from typing import Any, TypeVar

from ..capture import Datagram
from ..model import Address
from ..net import environment
from ..server import Server
from ..session.session import Session
from .loop import VirtualLoop

T = TypeVar("T")

_EPOCH = 1_800_000_000.0
_PORTS = range(20_000, 65_536)
_ANY_HOST = ("0.0.0.0", "::")


@dataclass
class Network:
    """Inside `run`, every socket of the SDK is on this network and time passes only in waits.

    The same seed gives the same run. The settings may be changed at any moment.
    """

    seed: int = 0
    loss: float = 0.0
    """The chance that a datagram is lost."""
    delay: float = 0.0
    """One way, in seconds."""
    jitter: float = 0.0
    """Each datagram takes up to this much longer, which also reorders them."""
    duplication: float = 0.0
    """The chance that a datagram arrives twice."""
    intercept: Callable[[Datagram], float | None] | None = None
    """Sees every datagram. May return extra delay in seconds; `math.inf` drops it."""
    _cut_off: set[Address] = field(default_factory=set, init=False, repr=False)
    _sockets: "dict[Address, _Socket]" = field(default_factory=dict, init=False, repr=False)

    def run(self, main: Coroutine[Any, Any, T], *, time_limit: float = 3600.0) -> T:
        """Run `main` to its end. Raises TimeoutError after `time_limit` virtual seconds."""
        self._random = Random(self.seed)
        self._next_port = 0
        self._serial = itertools.count()
        self._in_flight: list[tuple[float, int, Address, Address, bytes]] = []
        loop = self._loop = _NetworkLoop(self)
        errors: list[BaseException] = []
        loop.set_exception_handler(
            lambda _, context: errors.append(context.get("exception") or Exception(context))
        )
        context = contextvars.copy_context()
        world = environment.Environment(Random(f"hosts {self.seed}"), lambda: _EPOCH + loop.time())
        context.run(environment.current.set, world)
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            result = runner.run(asyncio.wait_for(main, time_limit), context=context)
        if errors:
            # A real loop would only log these, and a test should not pass over them.
            raise errors[0]
        return result

    def partition(self, *parties: Session | Server) -> None:
        """Cut these sessions or servers off from everybody, until `heal`."""
        for party in parties:
            sockets = (party._ports if isinstance(party, Server) else party._driver.link).sockets
            self._cut_off.update(each.address for each in sockets)

    def heal(self) -> None:
        """End every partition."""
        self._cut_off.clear()

    def _bind(self, host: str, port: int, protocol: Any, remote: Address | None) -> "_Socket":
        for _ in _PORTS if port == 0 else ():
            self._next_port += 1
            if (host, port := _PORTS[self._next_port % len(_PORTS)]) not in self._sockets:
                break
        if (host, port) in self._sockets:
            raise OSError(errno.EADDRINUSE, "Address already in use")
        bound = self._sockets[host, port] = _Socket(self, (host, port), protocol, remote)
        return bound

    def _send(self, source: Address, destination: Address, data: bytes) -> None:
        now, random = self._loop.time(), self._random
        extra = self.intercept(Datagram(now, source, destination, data)) if self.intercept else 0
        if extra == float("inf") or source in self._cut_off or destination in self._cut_off:
            return
        for _ in range(2 if self.duplication and random.random() < self.duplication else 1):
            if not self.loss or random.random() >= self.loss:
                arrival = now + self.delay + self.jitter * random.random() + (extra or 0)
                flight = (arrival, next(self._serial), source, destination, data)
                heapq.heappush(self._in_flight, flight)
                self._loop.call_at(arrival, self._deliver)

    def _deliver(self) -> None:
        # From our own heap: asyncio's keeps no order among timers that are due together.
        _, _, source, destination, data = heapq.heappop(self._in_flight)
        for host in (destination[0], *_ANY_HOST):
            receiver = self._sockets.get((host, destination[1]))
            if receiver and receiver.remote in (None, source):
                receiver.protocol.datagram_received(data, source)
                return


class _Socket(asyncio.DatagramTransport):
    def __init__(
        self, network: Network, address: Address, protocol: Any, remote: Address | None
    ) -> None:
        super().__init__({"sockname": address})
        self.protocol, self.remote = protocol, remote
        self._network, self._address = network, address

    def sendto(self, data: Any, addr: Any = None) -> None:
        host, port = self._address
        destination: Any = addr or self.remote
        if not self.is_closing():
            source = (destination[0] if host in _ANY_HOST else host, port)
            self._network._send(source, destination, bytes(data))

    def is_closing(self) -> bool:
        return self._network._sockets.get(self._address) is not self

    def close(self) -> None:
        if not self.is_closing():
            del self._network._sockets[self._address]
            self._network._loop.call_soon(self.protocol.connection_lost, None)

    abort = close


class _NetworkLoop(VirtualLoop):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self._network = network

    async def create_datagram_endpoint(
        self, protocol_factory: Any, local_addr: Any = None, remote_addr: Any = None, **_: Any
    ) -> Any:
        host, port = local_addr or (remote_addr[0], 0)
        protocol = protocol_factory()
        transport = self._network._bind(host, port, protocol, remote_addr)
        protocol.connection_made(transport)
        return transport, protocol

    async def getaddrinfo(self, host: Any, port: Any, **_: Any) -> Any:
        if host != "localhost":
            raise socket.gaierror(socket.EAI_NONAME, "Only localhost is known in a simulation")
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", ("127.0.0.1", port))]

    async def create_connection(self, *arguments: Any, **options: Any) -> Any:
        raise OSError(errno.EPROTONOSUPPORT, "The simulated network has only UDP")

    async def create_server(self, *arguments: Any, **options: Any) -> Any:
        raise OSError(errno.EPROTONOSUPPORT, "The simulated network has only UDP")
