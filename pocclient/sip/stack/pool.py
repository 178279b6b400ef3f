"""Opening connections, shaking hands, and keeping the number of both down."""

import asyncio
import contextlib
import errno
import socket
import ssl
import sys
from collections import Counter
from typing import Any, cast

from ...errors import NetworkError
from ...model import Address
from ...net import addresses
from . import syntax, tls
from .connection import Connection
from .flow import OnMessage
from .locating import Hop
from .tasks import Tasks

MAX_CONNECTIONS = 4000
MAX_CONNECTIONS_PER_USER = 20
MAX_UNPROVEN = 100
"""Connections on which nobody has called or registered, pending TLS handshakes among them."""
CONNECT_SECONDS = 10


class Pool:
    """The connections of one client or server."""

    def __init__(self, on_message: OnMessage) -> None:
        self.on_message = on_message
        self.connections: dict[Connection, None] = {}
        self.public_host: str | None = None
        """What Contact and Via name in place of our own address, behind a NAT."""
        self.trust: tls.Trust | None = None
        """For the connections that we open; the system's authorities if None."""
        self.max_message = syntax.MAX_MESSAGE
        self.connections_per_user = MAX_CONNECTIONS_PER_USER
        self.closed = False
        self._certificate: ssl.SSLContext | None = None
        self._listeners: dict[int, asyncio.Server] = {}
        self._handshakes = Tasks()

    def renew(self, certificate: ssl.SSLContext) -> None:
        """Show this certificate from now on. Connections that stand are left alone."""
        self._certificate = certificate

    def connected(self) -> list[Connection]:
        return [each for each in self.connections if each.is_connected]

    def forget(self, connection: Connection) -> None:
        self.connections.pop(connection, None)

    def limit(self, user: str) -> None:
        own = [each for each in self.connections if each.user == user and each.is_connected]
        if user and len(own) > self.connections_per_user:
            own[0].close()

    def accept(self, connection: Connection, transport: asyncio.Transport) -> None:
        self._admit(connection)
        if connection.secure:
            self._handshakes.spawn(self._shake_hands(connection, transport))
        else:
            connection.begin(transport)

    async def connect(self, hop: Hop, source: Address | None = None) -> Connection:
        """A new connection, from our address `source` if that matters. Its port is only a wish."""
        connection = self._new_connection(hop)
        connection.local = (await self._dial(connection, hop, source))[:2]
        return connection

    def connection_to(self, hop: Hop) -> Connection | None:
        """Only one that we opened: anybody may claim to be the one who listens there.

        One that `connect` is still opening is its caller's alone, who may give it up.
        """
        ours = (each for each in self.connections if each.dialled == hop and each.is_connected)
        return next((each for each in ours if each.user is not None or each.reopens_at), None)

    def reopen(self, old: Connection) -> Connection:
        """What takes the place of a closed connection. It keeps what is sent until it is up."""
        hop = old.reopens_at
        assert hop is not None

        async def dial() -> None:
            with contextlib.suppress(NetworkError):
                await self._dial(new, hop, old.local if old.via_proxy else (old.local[0], 0))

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
        unproven = [c for c in self.connections if c.user is None and c.is_connected] or [
            connection
        ]
        if self.closed:
            connection.close()
        elif len(unproven) > MAX_UNPROVEN or len(self.connections) > MAX_CONNECTIONS:
            # The host that has the most gives way, so a flood pushes out only itself.
            counts = Counter(each.remote[0] for each in unproven)
            max(unproven, key=lambda each: counts[each.remote[0]]).close()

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

    async def _way_out(self, source: Address | None, remote: Address) -> dict[str, Any]:
        """The keywords that tell asyncio from where to where."""
        listener = self._listeners.get(source[1]) if source else None
        if source and listener and (shared := await _from_port_of(listener, source, remote)):
            return {"sock": shared}
        return {"host": remote[0], "port": remote[1], "local_addr": source and (source[0], 0)}

    async def _dial(self, connection: Connection, hop: Hop, source: Address | None) -> Address:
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
                        **await self._way_out(source, hop.address),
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


async def _from_port_of(
    listener: asyncio.Server, source: Address, remote: Address
) -> socket.socket | None:
    """Connect from the port that we listen on, since proxies often know a server by its port.

    None where the system does not allow that.
    """
    listening = listener.sockets[0]
    if sys.platform != "linux" or not hasattr(listening, "setsockopt"):
        return None
    with contextlib.ExitStack() as on_failure:
        raw = on_failure.enter_context(socket.socket(listening.family))
        raw.setblocking(False)
        try:
            for each in (listening, raw):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            raw.bind(source)
            await asyncio.get_running_loop().sock_connect(raw, remote)
        except OSError as error:
            if error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENOPROTOOPT):
                return None
            raise
        on_failure.pop_all()
    return raw
