"""SIP over UDP, TCP and TLS."""

import asyncio
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

from ...errors import NetworkError
from ...model import Address, printable
from ...net import addresses
from ...net.udp import UdpSocket
from . import syntax

MAX_CONNECTIONS = 1000
MAX_CONNECTIONS_PER_USER = 20
MAX_UNPROVEN = 100
UNPROVEN_SECONDS = 32
"""How long a connection may stay without making a call or registering."""
IDLE_SECONDS = 3700
CONNECT_SECONDS = 10
MAX_UNSENT = 1 << 18
PING = b"\r\n\r\n"


class Flow(ABC):
    """A way to one peer."""

    protocol: str
    local: Address
    remote: Address

    @property
    def reliable(self) -> bool:
        return self.protocol != "UDP"

    @property
    def secure(self) -> bool:
        return self.protocol == "TLS"

    @property
    def is_open(self) -> bool:
        return True

    @abstractmethod
    def send(self, data: bytes) -> None: ...

    def towards(self, remote: Address) -> "Flow":
        """The way to another address. A connection is the only way we have to anybody behind it."""
        return self

    def prove(self, user: str) -> None:  # noqa: B027
        """`user` has made a call or registered this way, and may stay connected."""


OnMessage = Callable[[bytes, Flow], None]


class DatagramFlow(Flow):
    protocol = "UDP"

    def __init__(self, socket: UdpSocket, remote: Address) -> None:
        self.local, self.remote = socket.address, remote
        self._socket = socket

    def send(self, data: bytes) -> None:
        self._socket.send(data, self.remote)

    def towards(self, remote: Address) -> Flow:
        flow = DatagramFlow(self._socket, remote)
        flow.local = self.local
        return flow


class Connection(Flow, asyncio.Protocol):
    """Cuts a stream into messages. A peer that breaks the framing or the limits is dropped."""

    def __init__(self, owner: "Transports", protocol: str) -> None:
        self.protocol = protocol
        self.user: str | None = None
        self.closed = asyncio.Event()
        self._owner = owner
        self._buffer = b""
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_open(self) -> bool:
        return not self._transport.is_closing()

    def send(self, data: bytes) -> None:
        if self.is_open:
            self._transport.write(data)
            if self._transport.get_write_buffer_size() > MAX_UNSENT:
                self.close()

    def prove(self, user: str) -> None:
        if self.user is None:
            self.user = user
            self._expire_in(IDLE_SECONDS)
            own = [each for each in self._owner.connections if each.user == user and each.is_open]
            if len(own) > MAX_CONNECTIONS_PER_USER:
                own[0].close()

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.local = transport.get_extra_info("sockname")[:2]
        self.remote = (transport.get_extra_info("peername") or ("", 0))[:2]
        self._expire_in(UNPROVEN_SECONDS)
        self._owner.admit(self)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._owner.connections.pop(self, None)
        self.closed.set()

    def data_received(self, data: bytes) -> None:
        if self.user is not None:
            self._expire_in(IDLE_SECONDS)
        if data == PING and not self._buffer:
            self.send(b"\r\n")  # RFC 5626
        self._buffer += data
        while self.is_open:
            self._buffer = self._buffer.lstrip(b"\r\n")
            head, separator, _ = self._buffer.partition(PING)
            size = len(head + separator) + (syntax.content_length(head + separator) or 0)
            if size > syntax.MAX_MESSAGE:
                self.close()
            if not separator or size > len(self._buffer) or not self.is_open:
                return
            message, self._buffer = self._buffer[:size], self._buffer[size:]
            self._owner.on_message(message, self)

    def _expire_in(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        if self.is_open:
            self._timer = asyncio.get_running_loop().call_later(seconds, self.close)


class Transports:
    """The sockets of one SIP client or server."""

    def __init__(self, on_message: OnMessage) -> None:
        self.on_message = on_message
        self.connections: dict[Connection, None] = {}
        self._closed = False
        self._sockets: list[UdpSocket] = []
        self._listeners: list[asyncio.Server] = []

    async def bind(self, host: str, port: int) -> UdpSocket:
        socket = await UdpSocket.bind(host, port, read_size=syntax.MAX_MESSAGE + 1)
        socket.on_datagram = lambda data, source: self.on_message(
            data, DatagramFlow(socket, source)
        )
        self._sockets.append(socket)
        return socket

    async def listen(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> int:
        """Accept connections, and return the port."""
        try:
            listener = await asyncio.get_running_loop().create_server(
                lambda: Connection(self, "TLS" if tls else "TCP"),
                host,
                addresses.check_port(port, lowest=0),
                ssl=tls,
                ssl_handshake_timeout=CONNECT_SECONDS if tls else None,
            )
        except OSError as error:
            raise addresses.cannot_listen((host, port), error) from None
        self._listeners.append(listener)
        return int(listener.sockets[0].getsockname()[1])

    async def connect(self, remote: Address, tls: ssl.SSLContext | None, name: str) -> Connection:
        where = addresses.format_address((name, remote[1]))
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: Connection(self, "TLS" if tls else "TCP"),
                    *remote,
                    ssl=tls,
                    server_hostname=name if tls else None,
                )
        except ssl.SSLCertVerificationError as error:
            raise NetworkError(
                f"The certificate of {where} is not trusted: "
                f"{printable(error.verify_message).rstrip('.')}. "
                "Check the name, and give the right CA file."
            ) from None
        except ssl.SSLError as error:
            raise NetworkError(
                f"TLS with {where} failed: {error.reason}. Check the port."
            ) from None
        except OSError as error:
            raise addresses.unreachable((name, remote[1]), error) from None
        connection.prove("")
        return connection

    def admit(self, connection: Connection) -> None:
        self.connections[connection] = None
        unproven = [each for each in self.connections if each.user is None and each.is_open]
        if self._closed:
            connection.close()  # Its TLS handshake was under way when we closed.
        elif len(unproven) > MAX_UNPROVEN or len(self.connections) > MAX_CONNECTIONS:
            unproven[0].close()

    async def close(self) -> None:
        self._closed = True
        connections = list(self.connections)
        for listener in self._listeners:
            listener.close()
        for socket in self._sockets:
            socket.close()
        for connection in connections:
            connection.close()
        for socket in self._sockets:
            await socket.wait_closed()
        for connection in connections:
            await connection.closed.wait()
