"""The media path to one peer: its sockets, its addresses and its keys."""

import asyncio
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..model import Address, Channel
from ..rtp import packets
from ..rtp.negotiation import Route
from ..rtp.srtp import Cipher, Key
from ..tbcp.wire import APP
from . import keep_alive, whereabouts
from .alarm import Alarm
from .udp import UdpSocket
from .whereabouts import Whereabouts

Tap = Callable[[bytes, Address, Address], None]

CLIENT_BUFFER = 1 << 21
"""Holds all that comes while the application blocks its loop for ten seconds."""
FIRST_KEEP_ALIVE = 0.25
KEEP_ALIVE = 15.0
SETTLING = 5.0
"""A peer that moved this shortly before it sent new SDP is still where it moved to."""
_NOWHERE = ("0.0.0.0", "::")


@dataclass(eq=False)
class _Path:
    """One of our ports, and one of the peer's. Channels may share it."""

    socket: UdpSocket
    described: Address
    remote: Address
    """Where we send, which behind a NAT is not what the SDP described."""
    peer: Whereabouts | None = None
    ssrc: int | None = None


class Link:
    """Sends each channel its own way, and lets in only what comes from the peer.

    With `follow` we are the server. The peer may be behind NAT, and is answered where its first
    packet came from. An authentic SRTP packet moves it, and without SRTP a report in its name.
    """

    def __init__(self, sockets: Sequence[UdpSocket], *, follow: bool = False) -> None:
        self.on_datagram: Callable[[bytes], None] = lambda data: None
        self.on_moved: Callable[[], None] = lambda: None
        """Audio goes to another address from now on."""
        self.tap: Tap | None = None
        """Sees every packet, unencrypted, with its source and destination."""
        self.rejected = 0
        self.sockets: Sequence[UdpSocket] = ()
        self._follow = follow
        self._routes: dict[Channel, Route] = {}
        self._paths: dict[Channel, _Path] = {}
        self._audio: _Path | None = None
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
            if not self._follow:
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
        paths = {r: _Path(by_port[r.local_port], r.remote, r.remote) for r in routes.values()}
        before, old = self.remote, self._paths
        self._routes = routes
        self._paths = {c: paths[r] for c, r in routes.items() if r.remote[0] not in _NOWHERE}
        self._audio = self._paths.get(Channel.RTP)
        self._remotes = {route.remote for route in routes.values()}
        for channel, path in self._paths.items():
            was = old.get(channel)
            if was and was.peer and self._now() < was.peer.moved_at + SETTLING:
                path.remote, path.peer, path.ssrc = was.remote, was.peer, was.ssrc
        if not self._follow:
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
        if keep_alive.is_one(data):
            self._note_keep_alive(socket, source)
            return
        plain: bytes | None = None
        if self._follow or source in self._remotes or self._may_be_asymmetric(data, source):
            plain = self._inbound.apply(data) if self._inbound else data
        if plain is None or (self._follow and not self._locate(plain, socket, source)):
            self.rejected += 1
        else:
            self._pass_on(plain, socket, source)

    def _may_be_asymmetric(self, data: bytes, source: Address) -> bool:
        return source[0] == self._audio_host and (self.encrypted or not packets.is_rtcp(data))

    def _pass_on(self, data: bytes, socket: UdpSocket, source: Address) -> None:
        if self.tap:
            self.tap(data, source, socket.address)
        self.on_datagram(data)

    def _note_keep_alive(self, socket: UdpSocket, source: Address) -> None:
        """It proves nothing, but a listener's audio port may send nothing else."""
        path, reporting = self._audio, self._paths.get(Channel.RTCP)
        is_the_peers = reporting and reporting.peer and source[0] == reporting.peer.address[0]
        if is_the_peers and path and path.socket is socket and path.peer is None:
            self._send_to(path, source)

    def _locate(self, data: bytes, socket: UdpSocket, source: Address) -> bool:
        """Return whether the packet is the peer's, and note where the peer is."""
        path = self._audio
        if packets.is_rtcp(data):
            path = self._paths.get(Channel.TBCP if data[1] == APP else Channel.RTCP)
        if path is None or path.socket is not socket:
            found = (each.peer.address for each in self._paths.values() if each.peer)
            return source in self._remotes or source in found
        if path.peer is None:
            if not (self._inbound or source == path.described or whereabouts.is_well_formed(data)):
                return False
            path.peer = Whereabouts(source)
            self._send_to(path, source)
        elif source != path.peer.address:
            return self._follow_move(path, path.peer, data, source)
        if path.ssrc is None and whereabouts.is_report(data):
            path.ssrc = whereabouts.source_of(data)
        return True

    def _follow_move(self, path: _Path, peer: Whereabouts, data: bytes, source: Address) -> bool:
        now = self._now()
        if peer.was_just_at(source, now):
            return True
        if not (self._inbound or source == path.described):
            if path.ssrc != whereabouts.source_of(data) or not whereabouts.is_well_formed(data):
                return False
            if not whereabouts.is_report(data):
                if peer.hold(data, source, now):
                    path.socket.send(packets.build_report_request(0, path.ssrc), source)
                return False
        waited = peer.move(source, now)
        self._send_to(path, source)
        for earlier in waited:
            self._pass_on(earlier, path.socket, source)
        return True

    def _send_to(self, path: _Path, source: Address) -> None:
        # With no NAT between us, a phone that sends from another port still listens on its own.
        is_asymmetric = source[0] == path.described[0] and Channel.TBCP not in self._paths
        before, path.remote = self.remote, path.described if is_asymmetric else source
        if self.remote != before:
            self.on_moved()
