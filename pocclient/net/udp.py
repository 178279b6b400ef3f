"""A UDP socket on the event loop."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Callable, Iterable
from typing import Any, Self

from ..errors import NetworkError
from ..model import Address
from ..rtp.packets import MAX_DATAGRAM
from . import addresses, environment, pktinfo

MAX_READS = 2048
"""Enough at one go for all that waited through a stall, and not so many that a flood stops the
timers."""
_ANY_HOST = ("0.0.0.0", "::")
_PAIR_ATTEMPTS = 20


class UdpSocket:
    """Hands each datagram to `on_datagram`. What the system cannot send at once is dropped.

    asyncio's transport would read one datagram for each turn of the loop, cannot say which of our
    addresses was asked, and on Windows stops reading after an ICMP error.
    """

    def __init__(self, raw: socket.socket, read_size: int, *, connected: bool = False) -> None:
        self.on_datagram: Callable[[bytes, Address], None] = lambda data, source: None
        self.on_refused: Callable[[], None] = lambda: None
        self.address: Address = raw.getsockname()[:2]
        self.asked = self.address
        """Where the datagram in hand was sent, which tells more if we listen on every address."""
        self._raw: Any = raw  # Some of its methods do not exist on Windows.
        self._read_size = read_size
        self.connected = connected
        self._closed = False
        self._loop = asyncio.get_running_loop()
        self._reading: asyncio.Task[None] | None = None
        self._names_host = False
        raw.setblocking(False)
        try:
            self._loop.add_reader(raw, self._read_waiting)
        except NotImplementedError:
            self._reading = self._loop.create_task(self._read_as_completed())
        else:
            self._names_host = self.address[0] in _ANY_HOST and pktinfo.enable(raw)

    @classmethod
    async def bind(cls, host: str, port: int = 0, *, read_size: int = MAX_DATAGRAM + 1) -> Self:
        local = ((await addresses.resolve(host))[0], addresses.check_port(port, lowest=0))
        try:
            return cls(_open(local, connect=False), read_size)
        except OSError as error:
            raise addresses.cannot_listen(local, error) from None

    @classmethod
    async def connect(cls, remote: Address) -> Self:
        """A socket for one peer, which also learns when nothing listens there."""
        try:
            return cls(_open(remote, connect=True), MAX_DATAGRAM + 1, connected=True)
        except OSError as error:
            raise addresses.unreachable(remote, error) from None

    @classmethod
    async def bind_pair(cls, host: str, ports: tuple[int, int] | None = None) -> tuple[Self, Self]:
        """An even port and the odd one after it, where peers expect RTP and RTCP.

        With `ports`, both are from that range, its ends included.
        """
        host = (await addresses.resolve(host))[0]
        for port in _first_ports(ports):
            try:
                with contextlib.ExitStack() as undo:
                    first = _open((host, port), connect=False)
                    undo.callback(first.close)
                    second = _open((host, first.getsockname()[1] ^ 1), connect=False)
                    undo.pop_all()
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise addresses.cannot_listen((host, port), error) from None
            else:
                one, other = cls(first, MAX_DATAGRAM + 1), cls(second, MAX_DATAGRAM + 1)
                return (other, one) if one.address[1] % 2 else (one, other)
        which = f"from {ports[0]} to {ports[1]}" if ports else f"on {host}"
        raise NetworkError(f"All media ports {which} are in use. Allow more, or try again later.")

    def enlarge_buffers(self, size: int) -> None:
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with contextlib.suppress(OSError):
                self._raw.setsockopt(socket.SOL_SOCKET, option, size)

    def send(self, data: bytes, destination: Address, asked_host: str | None = None) -> None:
        """`asked_host` is the one of our addresses that the peer knows us by."""
        try:
            if self.connected:
                self._raw.send(data)
            elif self._names_host and asked_host:
                self._raw.sendmsg((data,), pktinfo.naming(asked_host), 0, destination)
            else:
                self._raw.sendto(data, destination)
        except OSError as error:
            self._note(error)

    def send_to_all(
        self, data: bytes, destinations: Iterable[Address], asked_host: str | None = None
    ) -> None:
        """The relay's inner loop, so nothing stands between one system call and the next."""
        remaining = iter(destinations)
        while True:
            try:
                if self._names_host and asked_host:
                    send, parts, origin = self._raw.sendmsg, (data,), pktinfo.naming(asked_host)
                    for destination in remaining:
                        send(parts, origin, 0, destination)
                else:
                    send = self._raw.sendto
                    for destination in remaining:
                        send(data, destination)
            except OSError:
                continue
            return

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self.on_datagram, self.on_refused = lambda data, source: None, lambda: None
        if self._reading:
            self._reading.cancel()
        else:
            self._loop.remove_reader(self._raw)
        self._raw.close()

    async def wait_closed(self) -> None:
        if self._reading:
            await asyncio.wait([self._reading])

    def _read_waiting(self) -> None:
        raw, size = self._raw, self._read_size
        for _ in range(MAX_READS):
            try:
                if self._names_host:
                    data, ancillary, _, source = raw.recvmsg(size, pktinfo.SPACE)
                    self.asked = (pktinfo.host_in(ancillary) or self.address[0], self.address[1])
                else:
                    data, source = raw.recvfrom(size)
            except BlockingIOError:
                return
            except OSError as error:
                if self._closed:
                    return
                self._note(error)
            else:
                self.on_datagram(data, source[:2])

    async def _read_as_completed(self) -> None:
        """For Windows' proactor loop, which cannot say when a socket is readable."""
        while True:
            try:
                data, source = await self._loop.sock_recvfrom(self._raw, self._read_size)
            except OSError as error:
                self._note(error)
                await asyncio.sleep(0)
            else:
                self._loop.call_soon(self._hand_over, data, source[:2])
                self._loop.call_soon(self._read_waiting)
                await asyncio.sleep(0)

    def _hand_over(self, data: bytes, source: Address) -> None:
        self.on_datagram(data, source)

    def _note(self, error: OSError) -> None:
        # Windows also tells a socket that has many peers, and not which of them refused.
        if isinstance(error, ConnectionError) and self.connected:
            # Later, since this may be the middle of a send.
            self._loop.call_soon(lambda: self.on_refused())


def _open(address: Address, *, connect: bool) -> socket.socket:
    raw = environment.current.get().udp_socket(addresses.family_of(address[0]))
    try:
        (raw.connect if connect else raw.bind)(addresses.with_scope(address))
    except OSError:
        raw.close()
        raise
    return raw


def _first_ports(ports: tuple[int, int] | None) -> list[int]:
    if ports is None:
        return [0] * _PAIR_ATTEMPTS
    even = list(range(ports[0] + ports[0] % 2, ports[1], 2))
    # From a random place, so that a new call does not get the last one's stray packets.
    start = environment.current.get().random.randrange(len(even) or 1)
    return even[start:] + even[:start]
