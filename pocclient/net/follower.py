"""The server's end of a link finds its peer behind a NAT, and follows it when it moves."""

import asyncio
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

from ..model import NEVER, Address, Channel
from ..rtp import packets
from ..tbcp.wire import APP
from . import whereabouts
from .udp import UdpSocket
from .whereabouts import Whereabouts

SETTLING = 5.0
"""A peer that moved this shortly before it sent new SDP is still where it moved to."""
FORK_SECONDS = 5.0
"""How long after the answer another device that was rung may still believe that it has the call."""
MAX_EARLY, EARLY_SECONDS = 4, 2.0

Arrival = tuple[UdpSocket, bytes, Address]


@dataclass(eq=False)
class Path:
    """One of our ports, and one of the peer's. Channels may share it."""

    socket: UdpSocket
    described: Address
    remote: Address
    """Where we send, which behind a NAT is not what the SDP described."""
    peer: Whereabouts | None = None
    ssrc: int | None = None


class Follower:
    """The peer is where its first packet came from.

    After that an authentic SRTP packet moves it, and without SRTP a report in its name.
    """

    def __init__(
        self, pass_on: Callable[[bytes, UdpSocket, Address], None], on_moved: Callable[[], None]
    ) -> None:
        self._pass_on, self._on_moved = pass_on, on_moved
        self._now = asyncio.get_running_loop().time
        self._paths: dict[Channel, Path] = {}
        self._described: Collection[Address] = ()
        self._forks_until = NEVER
        self._early: deque[tuple[float, Arrival]] = deque(maxlen=MAX_EARLY)

    def keep_early(self, socket: UdpSocket, data: bytes, source: Address) -> None:
        """A callee's first report outruns its answer, and shows the way through its NAT."""
        self._early.append((self._now(), (socket, data, source)))

    def lay(self, paths: dict[Channel, Path], described: Collection[Address]) -> list[Arrival]:
        """Take the paths of a new exchange. Return what came too early for them."""
        now = self._now()
        for channel, path in paths.items():
            was = self._paths.get(channel)
            if was and was.peer and now < was.peer.moved_at + SETTLING:
                path.remote, path.peer, path.ssrc = was.remote, was.peer, was.ssrc
        self._paths, self._described = paths, described
        self._forks_until = min(self._forks_until, now + FORK_SECONDS)
        early = [arrival for at, arrival in self._early if now < at + EARLY_SECONDS]
        self._early.clear()
        return early

    def note_keep_alive(self, socket: UdpSocket, source: Address) -> None:
        """It proves nothing, but a listener's audio port may send nothing else."""
        path, reporting = self._paths.get(Channel.RTP), self._paths.get(Channel.RTCP)
        is_the_peers = reporting and reporting.peer and source[0] == reporting.peer.address[0]
        if is_the_peers and path and path.socket is socket and path.peer is None:
            self._send_to(path, source)

    def admits(self, data: bytes, socket: UdpSocket, source: Address, authentic: bool) -> bool:
        """Return whether the packet is the peer's, and note where the peer is."""
        channel = Channel.RTP
        if packets.is_rtcp(data):
            channel = Channel.TBCP if data[1] == APP else Channel.RTCP
        path = self._paths.get(channel)
        if path is None or path.socket is not socket:
            found = (each.peer.address for each in self._paths.values() if each.peer)
            return source in self._described or source in found
        if not authentic and self._is_another_fork(path, data, source):
            for each in self._paths.values():
                each.peer, each.ssrc = None, None
                self._send_to(each, each.described)
            if source != path.described:
                return False
        is_credible = authentic or source == path.described
        if path.peer is None:
            if not (is_credible or whereabouts.is_well_formed(data)):
                return False
            path.peer = Whereabouts(source)
            self._send_to(path, source)
        elif source != path.peer.address:
            return self._follow(path, path.peer, data, source, is_credible)
        if channel is Channel.RTCP and whereabouts.is_report(data):
            path.ssrc = whereabouts.source_of(data)
        return True

    def _is_another_fork(self, path: Path, data: bytes, source: Address) -> bool:
        """A proxy rang two devices, and we followed the one whose answer was not taken.

        That shows when it says goodbye, or when the right one speaks from where its SDP said.
        """
        followed = path.peer.address if path.peer else source
        if followed == path.described or Channel.TBCP not in self._paths:
            return False
        if self._now() > self._forks_until:
            return False
        if source == path.described:
            return path.ssrc not in (None, whereabouts.source_of(data))
        is_report = whereabouts.is_report(data) and whereabouts.is_well_formed(data)
        return source == followed and is_report and packets.says_goodbye(data)

    def _follow(
        self, path: Path, peer: Whereabouts, data: bytes, source: Address, is_credible: bool
    ) -> bool:
        now = self._now()
        if peer.was_just_at(source, now):
            return True
        if not is_credible:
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

    def _send_to(self, path: Path, source: Address) -> None:
        # With no NAT between us, a peer that sends from another port still listens on its own.
        others = (each for each in self._paths.values() if each is not path)
        is_open = any(each.peer and each.peer.address == each.described for each in others)
        may_be_asymmetric = Channel.TBCP not in self._paths or is_open
        is_asymmetric = source[0] == path.described[0] and may_be_asymmetric
        before, path.remote = path.remote, path.described if is_asymmetric else source
        if path.remote != before and path is self._paths.get(Channel.RTP):
            self._on_moved()
