"""UDP sockets on the simulated network."""

import asyncio
import contextlib
import contextvars
import errno
import socket
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from ..model import Address
from ..net import pktinfo
from .host import ANY_HOST, Host, os_error

MAX_WAITING = 4096

Send = Callable[[Address, Address, bytes], None]


class Socket:
    """As much of a non-blocking `socket.socket` as the SDK uses."""

    def __init__(self, family: socket.AddressFamily, host: Host, send: Send) -> None:
        self.family = family
        self.host = host
        self.remote: Address | None = None
        self._address: Address = (ANY_HOST[family == socket.AF_INET6], 0)
        self._send = send
        self._waiting: deque[tuple[bytes, Address, Address] | OSError] = deque()
        self._reader: Callable[[], None] | None = None
        self._is_put_off = self._closed = False

    def setblocking(self, flag: bool) -> None:
        """It never blocks."""

    def setsockopt(self, level: int, option: int, value: int) -> None:
        """Its buffer is large, and it always knows which address was asked."""

    def getsockname(self) -> Address:
        return self._address

    def bind(self, address: Address) -> None:
        self._address = self.host._bind("udp", address, self)

    def connect(self, remote: Address) -> None:
        if not self._address[1]:
            self.bind((self.host._route_to(remote[0]), 0))
        self.remote = remote

    def close(self) -> None:
        if not self._closed:
            self._closed, self._reader = True, None
            self._waiting.clear()
            self.host._bound.pop(("udp", self._address), None)

    def send(self, data: bytes) -> None:
        assert self.remote is not None
        self.sendto(data, self.remote)

    def sendto(self, data: bytes, destination: Address, origin: str | None = None) -> None:
        if self._closed:
            raise os_error(errno.EBADF)
        source = self._address
        if source[0] in ANY_HOST:
            source = (origin or self.host._route_to(destination[0]), source[1])
        now = asyncio.get_running_loop().time()
        self._send(self.host._leaving("udp", source, destination, now), destination, bytes(data))

    def sendmsg(
        self, parts: Sequence[bytes], ancillary: pktinfo.Ancillary, flags: int, to: Address
    ) -> None:
        self.sendto(b"".join(parts), to, pktinfo.host_in(ancillary))

    def recvfrom(self, size: int) -> tuple[bytes, Address]:
        data, source, _ = self._next()
        return data[:size], source

    def recvmsg(self, size: int, space: int) -> tuple[bytes, pktinfo.Ancillary, int, Address]:
        data, source, destination = self._next()
        return data[:size], pktinfo.naming(destination[0]), 0, source

    def watch(self, reader: Callable[[], object] | None) -> None:
        """What the event loop's `add_reader` does."""
        context = contextvars.copy_context()

        def read() -> None:
            self._is_put_off = False
            if reader and self._reader is read:
                context.run(reader)

        self._reader = read if reader else None

    def arrive(self, item: tuple[bytes, Address, Address] | OSError) -> None:
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(item)
        if self._reader and not self._is_put_off:
            self._is_put_off = True
            self.host._run(self._reader)

    def _next(self) -> tuple[bytes, Address, Address]:
        if not self._waiting:
            raise BlockingIOError
        item = self._waiting.popleft()
        if isinstance(item, OSError):
            raise item
        return item


class Transport(asyncio.DatagramTransport):
    """For the code under test, if it opens endpoints of its own."""

    def __init__(self, raw: Socket, protocol: asyncio.DatagramProtocol) -> None:
        super().__init__({"sockname": raw.getsockname(), "peername": raw.remote})
        self._raw, self._protocol = raw, protocol
        self._closing = False
        raw.watch(self._read)

    def sendto(self, data: Any, addr: Any = None) -> None:
        with contextlib.suppress(OSError):
            self._raw.sendto(data, addr or self.get_extra_info("peername"))

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._raw.close()
            asyncio.get_running_loop().call_soon(self._protocol.connection_lost, None)

    abort = close

    def _read(self) -> None:
        while True:
            try:
                data, source = self._raw.recvfrom(1 << 16)
            except BlockingIOError:
                return
            except OSError as error:
                self._protocol.error_received(error)
            else:
                self._protocol.datagram_received(data, source)
