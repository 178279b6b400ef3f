"""The media path to one peer: its sockets, its addresses and its keys."""

import functools
from collections.abc import Callable, Sequence

from ..errors import ParseError
from ..model import Address, Channel
from ..rtp import packets
from ..rtp.negotiation import Route
from ..rtp.srtp import Cipher, Key
from ..tbcp.wire import APP
from .udp import UdpSocket

Tap = Callable[[bytes, Address, Address], None]


class Link:
    """Sends each channel its own way, and lets in only what comes from the peer.

    With `follow`, the peer may be behind NAT, and is answered where its packets come from: with
    SRTP wherever an authentic one last did, and without it wherever the first one did.
    """

    def __init__(self, sockets: Sequence[UdpSocket], *, follow: bool = False) -> None:
        self.on_datagram: Callable[[bytes], None] = lambda data: None
        self.tap: Tap | None = None
        """Sees every packet, unencrypted, with its source and destination."""
        self.rejected = 0
        self.sockets = sockets
        self._by_port = {socket.address[1]: socket for socket in sockets}
        self._follow = follow
        self._routes: dict[Channel, Route] = {}
        self._remotes: set[Address] = set()
        self._found: dict[Route, Address] = {}
        self._outbound: Cipher | None = None
        self._inbound: Cipher | None = None
        for socket in self.sockets:
            socket.on_datagram = functools.partial(self._receive, socket.address)

    @property
    def encrypted(self) -> bool:
        return self._outbound is not None

    def direct(self, routes: dict[Channel, Route], keys: tuple[Key, Key] | None = None) -> None:
        """Set where to send. A key that stays the same keeps its replay protection."""
        if routes != self._routes:
            self._routes, self._found = routes, {}
            self._remotes = {route.remote for route in routes.values()}
        if keys is None:
            self._outbound = self._inbound = None
            return
        if self._outbound is None or self._outbound.key != keys[0]:
            self._outbound = Cipher(keys[0], outbound=True)
        if self._inbound is None or self._inbound.key != keys[1]:
            self._inbound = Cipher(keys[1], outbound=False)

    def send(self, channel: Channel, data: bytes) -> None:
        route = self._routes.get(channel)
        if route is None:
            return
        socket = self._by_port[route.local_port]
        remote = self._found.get(route, route.remote) if self._follow else route.remote
        if self.tap:
            self.tap(data, socket.address, remote)
        protected = self._outbound.apply(data) if self._outbound else data
        if protected is not None:
            socket.send(protected, remote)

    def close(self) -> None:
        self.on_datagram = lambda data: None
        for socket in self.sockets:
            socket.close()

    async def wait_closed(self) -> None:
        for socket in self.sockets:
            await socket.wait_closed()

    def _receive(self, local: Address, data: bytes, source: Address) -> None:
        plain: bytes | None = None
        if self._follow or source in self._remotes:
            plain = self._inbound.apply(data) if self._inbound else data
        if plain is None or (self._follow and not self._locate(plain, local[1], source)):
            self.rejected += 1
            return
        if self.tap:
            self.tap(plain, source, local)
        self.on_datagram(plain)

    def _locate(self, data: bytes, local_port: int, source: Address) -> bool:
        channel = Channel.RTP
        if packets.is_rtcp(data):
            channel = Channel.TBCP if data[1] == APP else Channel.RTCP
        route = self._routes.get(channel)
        if route is None or route.local_port != local_port:
            return source in self._remotes or source in self._found.values()
        if self._found.get(route) == source:
            return True
        if not self._inbound and source != route.remote:
            if route in self._found:
                return False
            try:
                packets.parse(data)
            except ParseError:
                return False
        self._found[route] = source
        return True
