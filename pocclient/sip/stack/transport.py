"""The sockets of one SIP client or server."""

import asyncio
import contextlib
import ssl

from ...errors import NetworkError
from ...model import Address
from ...net import addresses
from ...net.udp import UdpSocket
from . import syntax
from .connection import Connection
from .flow import DatagramFlow, Flow, OnMessage
from .locating import Hop
from .pool import Pool

DETOUR_SECONDS = 2.0
DETOUR_IDLE_SECONDS = 64
NO_TCP_SECONDS = 300
MAX_NO_TCP = 1000


class Transports(Pool):
    def __init__(self, on_message: OnMessage) -> None:
        super().__init__(on_message)
        self._sockets: list[UdpSocket] = []
        self._no_tcp: dict[Address, float] = {}

    async def bind(self, host: str, port: int) -> UdpSocket:
        def on_datagram(data: bytes, source: Address) -> None:
            if len(data) <= syntax.MAX_MESSAGE:
                flow = DatagramFlow(socket, source, socket.asked)
                flow.public_host = self.public_host
                self.on_message(data, flow)

        socket = await UdpSocket.bind(host, port, read_size=syntax.MAX_MESSAGE + 1)
        socket.on_datagram = on_datagram
        self._sockets.append(socket)
        return socket

    async def listen(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> int:
        """Accept connections, and return the port."""
        if tls:
            self.renew(tls)
        try:
            listener = await asyncio.get_running_loop().create_server(
                lambda: Connection(self, "TLS" if tls else "TCP"),
                host,
                addresses.check_port(port, lowest=0),
            )
        except OSError as error:
            raise addresses.cannot_listen((host, port), error) from None
        port = int(listener.sockets[0].getsockname()[1])
        self._listeners[port] = listener
        return port

    async def open(self, hop: Hop) -> Flow:
        """A client's new way to `hop`. With UDP, it listens on TCP too (RFC 3261 18.2.1)."""
        if hop.protocol != "UDP":
            return await self.connect(hop)
        socket = await self.bind(await addresses.local_host_towards(hop.address), 0)
        for _ in range(3):
            with contextlib.suppress(NetworkError):
                await self.listen(*socket.address)
                break
            self.discard(DatagramFlow(socket, hop.address))
            socket = await self.bind(socket.address[0], 0)
        return DatagramFlow(socket, hop.address)

    def discard(self, flow: Flow) -> None:
        """Close what `open` gave."""
        if isinstance(flow, Connection):
            flow.reopens_at = None
            flow.close()
        elif isinstance(flow, DatagramFlow) and flow.socket in self._sockets:
            self._sockets.remove(flow.socket)
            flow.socket.close()
            if listener := self._listeners.pop(flow.local[1], None):
                listener.close()

    async def flow_to(self, hop: Hop) -> Flow:
        """A way to `hop`, on a socket that we already have if one will do."""
        if hop.protocol != "UDP":
            connection = self.connection_to(hop) or await self.connect(hop)
            connection.reopens_at = hop
            return connection
        local = await addresses.local_host_towards(hop.address)
        for socket in reversed(self._sockets):
            if socket.address[0] == local:
                return DatagramFlow(socket, hop.address)
        return await self.open(hop)

    async def detour(self, flow: Flow) -> Flow:
        """TCP to the peer of a UDP flow, for a large request; `flow` if that is not to be had."""
        now = asyncio.get_running_loop().time()
        shunned = self._no_tcp.get(flow.remote, now) > now
        if shunned or flow.behind_nat or flow.local[1] not in self._listeners:
            return flow
        hop = Hop("TCP", flow.remote, flow.remote[0])
        existing = self.connection_to(hop)
        if existing and existing.user is not None and existing.local[0] == flow.local[0]:
            return existing
        source = flow.local if flow.via_proxy else (flow.local[0], 0)
        with contextlib.suppress(NetworkError, TimeoutError):
            async with asyncio.timeout(DETOUR_SECONDS):
                connection = await self.connect(hop, source)
                connection.local = flow.local  # That is where we listen.
                connection.idle_seconds = DETOUR_IDLE_SECONDS
                return connection
        self.shun_tcp(flow.remote)
        return flow

    def shun_tcp(self, remote: Address) -> None:
        if len(self._no_tcp) >= MAX_NO_TCP:
            self._no_tcp.clear()
        self._no_tcp[remote] = asyncio.get_running_loop().time() + NO_TCP_SECONDS

    def start_over(self) -> None:
        """The network has changed: close the connections, and forget what was learnt of it."""
        self._no_tcp.clear()
        for connection in self.connected():
            connection.close()

    async def close(self) -> None:
        for listener in self._listeners.values():
            listener.close()
        for socket in self._sockets:
            socket.close()
        await super().close()
        for socket in self._sockets:
            await socket.wait_closed()
