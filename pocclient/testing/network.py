"""A simulated network under the real client and server."""

import asyncio
import contextvars
import errno
import functools
import heapq
import itertools
import math
import socket
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass, field
from random import Random
from typing import Any, TypeVar, cast

from ..capture import Datagram
from ..model import Address
from ..net import addresses, environment
from ..server import Server
from ..session.inside import driver_of
from ..session.session import Session
from . import datagrams, host, streams
from .host import Everywhere, Host, Ports
from .loop import VirtualLoop

T = TypeVar("T")

_EPOCH = 1_800_000_000.0


@dataclass
class Network:
    """Inside `run`, every socket of the SDK is on this network and time passes only in waits.

    The same seed gives the same run. The settings may be changed at any moment.
    """

    seed: int = 0
    loss: float = 0.0
    """The chance that a datagram is lost. On a connection, loss is delay."""
    delay: float = 0.0
    """One way, in seconds."""
    jitter: float = 0.0
    """Each datagram takes up to this much longer, which also reorders them."""
    duplication: float = 0.0
    """The chance that a datagram arrives twice."""
    intercept: Callable[[Datagram], float | None] | None = None
    """Sees every datagram. May return extra delay in seconds; `math.inf` drops it."""
    names: dict[str, list[str]] = field(default_factory=dict)
    """The addresses of each host name. Only these names and localhost are known."""

    def __post_init__(self) -> None:
        self._cut_off: list[Session | Server | Host] = []
        self._owners: dict[str, Host] = {}
        self._ports = Ports()
        self._everywhere = Everywhere((), None, self._owners, self._ports)

    def run(self, main: Coroutine[Any, Any, T], *, time_limit: float = 3600.0) -> T:
        """Run `main` to its end. Raises TimeoutError after `time_limit` virtual seconds."""
        self._random = Random(self.seed)
        self._ports.start_over()
        self._serial = itertools.count()
        self._in_flight: list[tuple[float, int, Address, Address, bytes | None]] = []
        self._nowhere = contextvars.Context()
        loop = self._loop = _NetworkLoop(self)
        errors: list[BaseException] = []
        loop.set_exception_handler(
            lambda _, context: errors.append(context.get("exception") or Exception(context))
        )
        context = contextvars.copy_context()
        world = environment.Environment(
            Random(f"hosts {self.seed}"),
            lambda: _EPOCH + loop.time(),
            lambda family: cast(socket.socket, self._new_socket(family)),
            nameservers=(),
            keeps_state=False,
        )
        context.run(environment.current.set, world)
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            result = runner.run(asyncio.wait_for(main, time_limit), context=context)
        if errors:
            # A real loop would only log these, and a test should not pass over them.
            raise errors[0]
        return result

    def host(self, *addresses: str, nat: str | None = None) -> Host:
        """A new machine with these addresses; with `nat`, behind a NAT at that address."""
        return Host(addresses, nat, self._owners, self._ports)

    def partition(self, *parties: Session | Server | Host) -> None:
        """Cut these hosts, or the media of these sessions or servers, off until `heal`."""
        self._cut_off += parties

    def heal(self) -> None:
        """End every partition."""
        self._cut_off.clear()

    @property
    def _here(self) -> Host:
        return host.current.get(self._everywhere)

    def _new_socket(self, family: socket.AddressFamily) -> datagrams.Socket:
        return datagrams.Socket(family, self._here, self._send)

    def _is_cut_off(self, address: Address) -> bool:
        owner = self._owners.get(address[0], self._everywhere)
        address = owner._inside.get(address, address)
        return any(
            party is owner if isinstance(party, Host) else address in _addresses_of(party)
            for party in self._cut_off
        )

    def _transit(self, source: Address, destination: Address) -> float | None:
        """How long a packet takes, or None if it is lost."""
        if self._cut_off and (self._is_cut_off(source) or self._is_cut_off(destination)):
            return None
        if self.loss and self._random.random() < self.loss:
            return None
        return self.delay + self.jitter * self._random.random()

    def _cross(self, source: Address, to: Address) -> tuple[Host, Address, float] | None:
        owner = self._owners.get(to[0], self._everywhere)
        delay = self._transit(source, to)
        asked = owner._arriving(to, source, self._loop.time())
        return None if delay is None or asked is None else (owner, asked, delay)

    def _send(self, source: Address, destination: Address, data: bytes) -> None:
        now = self._loop.time()
        extra = self.intercept(Datagram(now, source, destination, data)) if self.intercept else 0
        if extra != math.inf:
            self._launch(source, destination, data, now + (extra or 0))
            if self.duplication and self._random.random() < self.duplication:
                self._launch(source, destination, data, now + (extra or 0))

    def _launch(self, source: Address, to: Address, data: bytes | None, start: float) -> None:
        """No data stands for ICMP's "port unreachable"."""
        delay = self._transit(source, to)
        if delay is not None:
            heapq.heappush(self._in_flight, (start + delay, next(self._serial), source, to, data))
            self._loop.call_at(start + delay, self._deliver, context=self._nowhere)

    def _deliver(self) -> None:
        # From our own heap: asyncio's keeps no order among timers that are due together.
        now, _, source, destination, data = heapq.heappop(self._in_flight)
        owner = self._owners.get(destination[0], self._everywhere)
        asked = owner._arriving(destination, source, now)
        if asked is None:
            return
        receiver = owner._bound_to("udp", asked)
        if data is None:
            if receiver and receiver.remote == source:
                receiver.arrive(host.os_error(errno.ECONNREFUSED))
        elif receiver is None:
            self._launch(destination, source, None, now)
        elif receiver.remote in (None, source):
            receiver.arrive((data, source, asked))


def _addresses_of(party: Session | Server) -> Iterable[Address]:
    if isinstance(party, Session):
        return [each.address for each in driver_of(party).link.sockets]
    ip, port = addresses.parse_target(party.address)
    standby = addresses.parse_target(party.standby_address or party.address)
    return [(ip, port), (ip, party.control_port or port), standby]


class _NetworkLoop(VirtualLoop):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self._network = network

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        machine = host.current.get(None) if context is None else context.get(host.current)
        if machine is None:
            return super().call_at(when, callback, *args, context=context)
        own = contextvars.copy_context() if context is None else context

        def unless_cancelled() -> None:
            if not handle.cancelled():
                own.run(callback, *args)

        nowhere = self._network._nowhere
        handle = super().call_at(when, machine._run, unless_cancelled, context=nowhere)
        return handle

    def add_reader(self, fd: Any, callback: Any, *args: Any) -> None:  # type: ignore[override]
        if isinstance(fd, datagrams.Socket):
            fd.watch(functools.partial(callback, *args))
        else:
            super().add_reader(fd, callback, *args)

    def remove_reader(self, fd: Any) -> bool:
        if not isinstance(fd, datagrams.Socket):
            return super().remove_reader(fd)
        fd.watch(None)
        return True

    async def getaddrinfo(self, host: Any, port: Any, **options: Any) -> Any:
        names = {"localhost": ["127.0.0.1"]} | self._network.names
        found = [host] if addresses.is_numeric(host) else names.get(host.lower().rstrip("."))
        if not found:
            raise socket.gaierror(socket.EAI_NONAME, "The name is not in Network.names")
        kind = options.get("type") or socket.SOCK_DGRAM
        return [(addresses.family_of(ip), kind, 0, "", (ip, port)) for ip in found]

    async def create_datagram_endpoint(
        self, protocol_factory: Any, local_addr: Any = None, remote_addr: Any = None, **_: Any
    ) -> Any:
        local = local_addr and await self._look_up(*local_addr)
        remote = remote_addr and await self._look_up(*remote_addr)
        raw = self._network._new_socket(addresses.family_of((local or remote)[0]))
        if local:
            raw.bind(local)
        if remote:
            raw.connect(remote)
        protocol = protocol_factory()
        transport = datagrams.Transport(raw, protocol)
        protocol.connection_made(transport)
        return transport, protocol

    async def create_connection(
        self, protocol_factory: Any, host: Any = None, port: Any = None, **options: Any
    ) -> Any:
        _refuse_tls(options)
        network, remote = self._network, await self._look_up(host, port)
        stream = await streams.connect(network, network._here, options.get("local_addr"), remote)
        stream.start(protocol_factory())
        return stream, stream.get_protocol()

    async def create_server(
        self, protocol_factory: Any, host: Any = None, port: Any = None, **options: Any
    ) -> Any:
        _refuse_tls(options)
        local = await self._look_up(host or "0.0.0.0", port or 0)
        return streams.Listener(self._network._here, local, protocol_factory)

    async def _look_up(self, name: str, port: int) -> Address:
        return (await self.getaddrinfo(name, port))[0][4][0], port


def _refuse_tls(options: dict[str, Any]) -> None:
    if options.get("ssl"):
        raise OSError(errno.EPROTONOSUPPORT, "The simulated network has no TLS")
