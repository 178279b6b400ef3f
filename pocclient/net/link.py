"""The media path to one peer: its sockets, its addresses and its keys."""

import asyncio
import functools
from collections.abc import Callable, Sequence

from ..model import Address, Channel
from ..rtp import packets
from ..rtp.negotiation import Route
from ..rtp.srtp import Cipher, Key
from . import keep_alive
from .alarm import Alarm
from .follower import Follower, Path
from .udp import UdpSocket

Tap = Callable[[bytes, Address, Address], None]

CLIENT_BUFFER = 1 << 21
"""Holds all that comes while the application blocks its loop for ten seconds."""
FIRST_KEEP_ALIVE = 0.25
KEEP_ALIVE = 15.0
_NOWHERE = ("0.0.0.0", "::")


class Link:
    """Sends each channel its own way, and lets in only what comes from the peer.

    With `follow` we are the server, and a `Follower` decides what is the peer's.
    """

    def __init__(self, sockets: Sequence[UdpSocket], *, follow: bool = False) -> None:
        self.on_datagram: Callable[[bytes], None] = lambda data: None
        self.on_moved: Callable[[], None] = lambda: None
        """Audio goes to another address from now on."""
        self.tap: Tap | None = None
        """Sees every packet, unencrypted, with its source and destination."""
        self.rejected = 0
        self.sockets: Sequence[UdpSocket] = ()
        self._follower = Follower(self._pass_on, lambda: self.on_moved()) if follow else None
        self._routes: dict[Channel, Route] = {}
        self._paths: dict[Channel, Path] = {}
        self._audio: Path | None = None
        self._remotes: set[Address] = set()
        self._audio_host: str | None = None
        self._outbound: Cipher | None = None
        self._inbound: Cipher | None = None
        self._now = asyncio.get_running_loop().time
        self._keeping_alive = Alarm(self._keep_open)
        self._keep_alive_gap = FIRST_KEEP_ALIVE
        self.replace(sockets)

    @property
    def encrypted(self) -> bool:
        return self._outbound is not None

    @property
    def remote(self) -> Address | None:
        """Where audio goes."""
        return self._audio.remote if self._audio else None

    @property
    def sources_sent(self) -> int:
        """The SSRCs that our key has protected."""
        return len(self._outbound.sources) if self._outbound else 0

    def replace(self, sockets: Sequence[UdpSocket]) -> None:
        """Go on with these sockets, each in the place of an old one, and with the same keys."""
        ports = {
            old.address[1]: new.address[1] for old, new in zip(self.sockets, sockets, strict=False)
        }
        for socket in self.sockets:
            socket.close()
        self.sockets = sockets
        for socket in sockets:
            socket.on_datagram = functools.partial(self._receive, socket)
            if not self._follower:
                socket.enlarge_buffers(CLIENT_BUFFER)
        self._lay({c: Route(ports[r.local_port], r.remote) for c, r in self._routes.items()})

    def direct(
        self, routes: dict[Channel, Route], keys: tuple[Key, Key] | None = None, *, sdp: bool = True
    ) -> None:
        """Set where to send. A key that stays the same keeps its replay protection.

        SDP says only where a peer receives, so its audio may come from any port of that host.
        """
        if routes != self._routes:
            self._lay(routes)
        self._audio_host = routes[Channel.RTP].remote[0] if sdp and routes else None
        if keys is None:
            self._outbound = self._inbound = None
            return
        if self._outbound is None or self._outbound.key != keys[0]:
            self._outbound = Cipher(keys[0], outbound=True)
        if self._inbound is None or self._inbound.key != keys[1]:
            self._inbound = Cipher(keys[1], outbound=False)

    def send(self, channel: Channel, data: bytes) -> None:
        path = self._audio if channel is Channel.RTP else self._paths.get(channel)
        if path is None:
            return
        if self.tap:
            self.tap(data, path.socket.address, path.remote)
        protected = self._outbound.apply(data) if self._outbound else data
        if protected is not None:
            path.socket.send(protected, path.remote)

    def close(self) -> None:
        self.on_datagram = lambda data: None
        self._keeping_alive.cancel()
        for socket in self.sockets:
            socket.close()

    async def wait_closed(self) -> None:
        for socket in self.sockets:
            await socket.wait_closed()

    def _lay(self, routes: dict[Channel, Route]) -> None:
        by_port = {socket.address[1]: socket for socket in self.sockets}
        paths = {r: Path(by_port[r.local_port], r.remote, r.remote) for r in routes.values()}
        before, self._routes = self.remote, routes
        self._paths = {c: paths[r] for c, r in routes.items() if r.remote[0] not in _NOWHERE}
        self._audio = self._paths.get(Channel.RTP)
        self._remotes = {route.remote for route in routes.values()}
        if self._follower:
            # Later, when the keys are set and the member is in its group.
            for early in self._follower.lay(self._paths, self._remotes):
                asyncio.get_running_loop().call_soon(self._receive, *early)
        else:
            self._keep_alive_gap = FIRST_KEEP_ALIVE
            self._keeping_alive.set(self._now())
        if self.remote != before:
            self.on_moved()

    def _keep_open(self, now: float) -> None:
        """Reports keep their own path open. The others get what cannot be taken for talk."""
        reporting = self._paths.get(Channel.RTCP)
        silent = dict.fromkeys(path for path in self._paths.values() if path is not reporting)
        for path in silent:
            path.socket.send(keep_alive.new(), path.remote)
        if silent:
            self._keeping_alive.set(now + self._keep_alive_gap)
            self._keep_alive_gap = min(KEEP_ALIVE, 2 * self._keep_alive_gap)

    def _receive(self, socket: UdpSocket, data: bytes, source: Address) -> None:
        follower = self._follower
        if follower and not self._routes:
            follower.keep_early(socket, data, source)
        elif not keep_alive.is_one(data):
            if plain := self._let_in(socket, data, source):
                self._pass_on(plain, socket, source)
            else:
                self.rejected += 1
        elif follower:
            follower.note_keep_alive(socket, source)

    def _let_in(self, socket: UdpSocket, data: bytes, source: Address) -> bytes | None:
        follower, cipher = self._follower, self._inbound
        if not (follower or source in self._remotes or self._may_be_asymmetric(data, source)):
            return None
        plain = cipher.apply(data) if cipher else data
        if plain and follower and not follower.admits(plain, socket, source, cipher is not None):
            return None
        return plain

    def _may_be_asymmetric(self, data: bytes, source: Address) -> bool:
        return source[0] == self._audio_host and (self.encrypted or not packets.is_rtcp(data))

    def _pass_on(self, data: bytes, socket: UdpSocket, source: Address) -> None:
        if self.tap:
            self.tap(data, source, socket.address)
        self.on_datagram(data)
