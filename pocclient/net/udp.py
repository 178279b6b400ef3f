"""A UDP socket on the event loop."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Any, Self, cast

from ..model import Address
from ..rtp.packets import MAX_DATAGRAM
from . import addresses


class UdpSocket(asyncio.DatagramProtocol):
    """Hands each datagram to `on_datagram`. What the system cannot send soon is dropped."""

    address: Address

    def __init__(self) -> None:
        self.on_datagram: Callable[[bytes, Address], None] = lambda data, source: None
        self.on_refused: Callable[[], None] = lambda: None
        self._writable = True
        self._connected = False
        self._closed = asyncio.Event()

    @classmethod
    async def bind(cls, host: str, port: int = 0, *, read_size: int = MAX_DATAGRAM + 1) -> Self:
        local = (host, addresses.check_port(port, lowest=0))
        try:
            _, self = await asyncio.get_running_loop().create_datagram_endpoint(cls, local)
        except OSError as error:
            raise addresses.cannot_listen(local, error) from None
        self._limit_reads(read_size)
        return self

    @classmethod
    async def connect(cls, remote: Address) -> Self:
        """A socket for one peer, which also learns when nothing listens there."""
        try:
            _, self = await asyncio.get_running_loop().create_datagram_endpoint(cls, None, remote)
        except OSError as error:
            raise addresses.unreachable(remote, error) from None
        self._connected = True
        self._limit_reads(MAX_DATAGRAM + 1)
        return self

    @classmethod
    async def bind_pair(cls, host: str) -> tuple[Self, Self]:
        """An even port and the odd one after it, where peers expect RTP and RTCP."""
        attempts = 20
        while True:
            first = await cls.bind(host)
            try:
                second = await cls.bind(host, first.address[1] ^ 1)
            except BaseException as error:
                first.close()
                attempts -= 1
                if not attempts or not isinstance(error, Exception):
                    raise
            else:
                return (second, first) if first.address[1] % 2 else (first, second)

    def enlarge_buffers(self, size: int) -> None:
        if raw := self._transport.get_extra_info("socket"):
            for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
                with contextlib.suppress(OSError):
                    raw.setsockopt(socket.SOL_SOCKET, option, size)

    def send(self, data: bytes, destination: Address) -> None:
        if self._writable:
            self._transport.sendto(data, None if self._connected else destination)

    def close(self) -> None:
        self._writable = False
        self.on_datagram, self.on_refused = lambda data, source: None, lambda: None
        self._transport.abort()

    async def wait_closed(self) -> None:
        await self._closed.wait()

    def _limit_reads(self, size: int) -> None:
        # asyncio would allocate 256 KiB for every datagram.
        if hasattr(self._transport, "max_size"):
            self._transport.max_size = size

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)
        self.address = transport.get_extra_info("sockname")[:2]

    def connection_lost(self, exc: Exception | None) -> None:
        self._writable = False
        self._closed.set()

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        self.on_datagram(data, addr[:2])

    def error_received(self, exc: Exception) -> None:
        if isinstance(exc, ConnectionError):
            # Later, since this may be called from the middle of a send.
            asyncio.get_running_loop().call_soon(lambda: self.on_refused())

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = not self._transport.is_closing()
