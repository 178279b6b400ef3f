"""SIP over TCP and TLS."""

import asyncio
import contextlib
import ssl
from collections import Counter
from collections.abc import Callable
from typing import cast

from ...errors import NetworkError
from ...model import Address
from ...net import addresses
from . import syntax, tls
from .flow import PING, Flow, OnMessage
from .locating import Hop
from .tasks import Tasks

MAX_CONNECTIONS = 1000
MAX_CONNECTIONS_PER_USER = 20
MAX_UNPROVEN = 100
"""Connections on which nobody has called or registered, pending TLS handshakes among them."""
UNPROVEN_SECONDS = 32
IDLE_SECONDS = 3700
CONNECT_SECONDS = 10
MAX_UNSENT = 1 << 18


class Connection(Flow, asyncio.Protocol):
    """Cuts a stream into messages. A peer that breaks the framing or the limits is dropped.

    Nothing is sent or delivered before `begin`, when TLS has shown who is there.
    """

    def __init__(self, pool: "Pool", protocol: str) -> None:
        self.protocol = protocol
        self.public_host = pool.public_host
        self.user: str | None = None
        self.dialled: Hop | None = None
        """Where we opened it to, if it was we who did."""
        self.reopens_at: Hop | None = None
        """Where the peer listens, if it is to be reached again once this has closed."""
        self.heard = asyncio.Event()
        """Set by every byte that arrives."""
        self.made_at = self.heard_at = asyncio.get_running_loop().time()
        self.closed = asyncio.Event()
        self._pool = pool
        self._transport: asyncio.Transport | None = None
        self._begun = self._closing = False
        self._buffer = self._unsent = b""
        self._timer: asyncio.TimerHandle | None = None
        self._watchers: dict[Callable[[], None], None] = {}

    @property
    def is_connected(self) -> bool:
        """Or on the way to being so."""
        return not self._closing and not (self._transport and self._transport.is_closing())

    @property
    def is_open(self) -> bool:
        return self.is_connected or (self.reopens_at is not None and not self._pool.closed)

    def live(self) -> Flow:
        return self._pool.reopen(self) if self.is_open and not self.is_connected else self

    def send(self, data: bytes) -> None:
        if (live := self.live()) is not self:
            live.send(data)
        elif self.is_connected:
            if self._begun and self._transport:
                self._transport.write(data)
                waiting = self._transport.get_write_buffer_size()
            else:
                self._unsent += data
                waiting = len(self._unsent)
            if waiting > MAX_UNSENT:
                self.close()

    def prove(self, user: str) -> None:
        if self.user is None:
            self.user = user
            self._expire_in(IDLE_SECONDS)
            own = [each for each in self._pool.connected() if each.user == user]
            if user and len(own) > MAX_CONNECTIONS_PER_USER:
                own[0].close()

    def watch(self, on_lost: Callable[[], None]) -> Callable[[], None]:
        self._watchers[on_lost] = None
        return lambda: self._watchers.pop(on_lost, None)

    def begin(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._begun = cast(asyncio.Transport, transport), True
        if self._unsent and self.is_connected:
            self._transport.write(self._unsent)
        self._unsent = b""
        self._deliver()

    def close(self) -> None:
        self._closing = True
        if self._transport:
            self._transport.abort()
        if not self._begun:
            # asyncio tells nobody when a connection goes in the middle of a handshake.
            asyncio.get_running_loop().call_soon(self.connection_lost, None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.dialled is None:
            self.local = transport.get_extra_info("sockname")[:2]
            self.remote = (transport.get_extra_info("peername") or ("0.0.0.0", 0))[:2]
            self._expire_in(UNPROVEN_SECONDS)
            self._pool.accept(self, self._transport)
        elif self._closing:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        if self._timer:
            self._timer.cancel()
        self._pool.connections.pop(self, None)
        self.closed.set()
        watchers, self._watchers = self._watchers, {}
        for on_lost in watchers:
            on_lost()

    def data_received(self, data: bytes) -> None:
        self.heard.set()
        self.heard_at = asyncio.get_running_loop().time()
        if self.user is not None:
            self._expire_in(IDLE_SECONDS)
        self._buffer += data
        if self._begun:
            self._deliver()

    def _deliver(self) -> None:
        while self.is_connected:
            if self._buffer.startswith(PING):
                self.send(b"\r\n")  # RFC 5626
            self._buffer = self._buffer.lstrip(b"\r\n")
            head, separator, _ = self._buffer.partition(PING)
            size = len(head + separator) + (syntax.content_length(head + separator) or 0)
            if size > self._pool.max_message or len(head) > syntax.MAX_MESSAGE:
                self.close()
            if not separator or size > len(self._buffer) or not self.is_connected:
                return
            message, self._buffer = self._buffer[:size], self._buffer[size:]
            self._pool.on_message(message, self)

    def _expire_in(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        if self.is_connected:
            self._timer = asyncio.get_running_loop().call_later(seconds, self.close)


class Pool:
    """The connections of one client or server: it opens them, and keeps their number down."""

    def __init__(self, on_message: OnMessage) -> None:
        self.on_message = on_message
        self.connections: dict[Connection, None] = {}
        self.public_host: str | None = None
        """What Contact and Via name in place of our own address, behind a NAT."""
        self.trust: tls.Trust | None = None
        """For the connections that we open; the system's authorities if None."""
        self.max_message = syntax.MAX_MESSAGE
        self.closed = False
        self._certificate: ssl.SSLContext | None = None
        self._handshakes = Tasks()

    def renew(self, certificate: ssl.SSLContext) -> None:
        """Show this certificate from now on. Connections that stand are left alone."""
        self._certificate = certificate

    def connected(self) -> list[Connection]:
        return [each for each in self.connections if each.is_connected]

    def accept(self, connection: Connection, transport: asyncio.Transport) -> None:
        self._admit(connection)
        if connection.secure:
            self._handshakes.spawn(self._shake_hands(connection, transport))
        else:
            connection.begin(transport)

    async def connect(self, hop: Hop, source: str | None = None) -> Connection:
        """A new connection, from our address `source` if that matters."""
        connection = self._new_connection(hop)
        connection.local = (await self._dial(connection, hop, source))[:2]
        return connection

    def connection_to(self, hop: Hop) -> Connection | None:
        """Only one that we opened: anybody may claim to be the one who listens there."""
        return next((each for each in self.connected() if each.dialled == hop), None)

    def reopen(self, old: Connection) -> Connection:
        """What takes the place of a closed connection. It keeps what is sent until it is up."""
        hop = old.reopens_at
        assert hop is not None

        async def dial() -> None:
            with contextlib.suppress(NetworkError):
                await self._dial(new, hop, old.local[0])

        if existing := self.connection_to(hop):
            return existing
        new = self._new_connection(hop)
        # The peer knows us by the address that it called, not by this connection's.
        new.local, new.reopens_at, new.via_proxy = old.local, hop, old.via_proxy
        self._handshakes.spawn(dial())
        return new

    async def close(self) -> None:
        self.closed = True
        connections = list(self.connections)
        for connection in connections:
            connection.close()
        await self._handshakes.cancel()
        for connection in connections:
            await connection.closed.wait()

    def _new_connection(self, hop: Hop) -> Connection:
        connection = Connection(self, hop.protocol)
        connection.dialled, connection.remote = hop, hop.address
        self._admit(connection)
        return connection

    def _admit(self, connection: Connection) -> None:
        self.connections[connection] = None
        unproven = [each for each in self.connected() if each.user is None]
        if self.closed:
            connection.close()
        elif len(unproven) > MAX_UNPROVEN or len(self.connections) > MAX_CONNECTIONS:
            # The host that has the most gives way, so a flood pushes out only itself.
            ((busiest, _),) = Counter(each.remote[0] for each in unproven).most_common(1) or [
                ("", 0)
            ]
            next((each for each in unproven if each.remote[0] == busiest), connection).close()

    async def _shake_hands(self, connection: Connection, plain: asyncio.Transport) -> None:
        assert self._certificate is not None
        secured = None
        try:
            if connection.is_connected:
                secured = await asyncio.get_running_loop().start_tls(
                    plain,
                    connection,
                    self._certificate,
                    server_side=True,
                    ssl_handshake_timeout=CONNECT_SECONDS,
                )
        except OSError:
            pass
        if secured and connection.is_connected:
            connection.begin(secured)
        else:
            connection.close()

    async def _dial(self, connection: Connection, hop: Hop, source: str | None) -> Address:
        where = addresses.format_address((hop.name, hop.address[1]))
        if connection.secure:
            self.trust = self.trust or tls.Trust.of()
        trust = self.trust if connection.secure else None
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(connection.close)
            try:
                async with asyncio.timeout(CONNECT_SECONDS):
                    transport, _ = await asyncio.get_running_loop().create_connection(
                        lambda: connection,
                        *hop.address,
                        local_addr=(source, 0) if source else None,
                        ssl=trust.context if trust else None,
                        server_hostname=hop.name if trust else None,
                    )
            except ssl.SSLError as error:
                raise tls.error_for(error, where) from None
            except OSError as error:
                raise addresses.unreachable((hop.name, hop.address[1]), error) from None
            if not connection.is_connected:
                raise addresses.unreachable((hop.name, hop.address[1]), OSError())
            if trust:
                trust.check(transport, where)
            on_failure.pop_all()
        connection.user = ""
        connection.begin(transport)
        return cast(Address, transport.get_extra_info("sockname"))
