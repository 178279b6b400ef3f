"""Direct mode: whoever sends a report with a name is a member."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..audio import codecs
from ..errors import ParseError
from ..model import Address, Agreement, Channel, Talker
from ..net import keep_alive, whereabouts
from ..net.udp import UdpSocket
from ..net.whereabouts import Whereabouts
from ..rtp import packets
from .group import Group
from .member import Member

SOCKET_BUFFER = 1 << 21


@dataclass(eq=False)
class _Visitor:
    """A member, and the way to it."""

    member: Member
    place: Whereabouts
    socket: UdpSocket
    asked_host: str


class DirectPorts:
    """Tells a group's members apart by their addresses, and follows them when those change."""

    def __init__(
        self, group: Group, main: UdpSocket, control: UdpSocket | None, standby: UdpSocket | None
    ) -> None:
        self.main, self.control, self.standby = main, control, standby
        self._group, self._core = group, group.core
        self._by_address: dict[Address, _Visitor] = {}
        self._by_ssrc: dict[int, _Visitor] = {}
        self._outlet = functools.lru_cache(maxsize=64)(_new_outlet)
        # All of them, installed here or not: relaying needs no codec.
        formats = tuple(codec.format for codec in codecs.CODECS.values())
        self._agreement = Agreement(formats, {format.payload_type: format for format in formats})
        self.sockets = [socket for socket in (main, control, standby) if socket]
        for socket in self.sockets:
            socket.enlarge_buffers(SOCKET_BUFFER)
            socket.on_datagram = functools.partial(self._on_datagram, socket)

    def _on_datagram(self, socket: UdpSocket, datagram: bytes, source: Address) -> None:
        if keep_alive.is_one(datagram):
            return
        visitor = self._by_address.get(source)
        if visitor is None or _is_anothers_report(visitor.member, datagram):
            with self._group.acting() as now:
                self._consider(socket, datagram, source, now)
        else:
            self._group.receive(visitor.member, datagram)

    def _consider(self, socket: UdpSocket, datagram: bytes, source: Address, now: float) -> None:
        """A packet from an address that we do not know under this SSRC."""
        core, ssrc = self._core, whereabouts.source_of(datagram)
        known = self._by_ssrc.get(ssrc)
        try:
            packet = packets.parse(datagram)
        except ParseError:
            core.dropped += 1
            return
        who = _introduced_by(packet)
        if known and known.place.was_just_at(source, now):
            core.receive(known.member, datagram, now)
        elif known and who is None:
            if known.place.hold(datagram, source, now):
                socket.send(packets.build_report_request(core.ssrc, ssrc), source, socket.asked[0])
            core.dropped += 1
        elif known and who and who.uri == known.member.uri and self._fits(known, socket):
            for waited in (*self._move(known, socket, source, now), datagram):
                if known.member in core.members:
                    core.receive(known.member, waited, now)
        elif who and isinstance(packet, packets.Control) and self._may_enter(who, packet):
            self._admit(who, packet, socket, source, now)
        else:
            core.dropped += 1

    def _fits(self, visitor: _Visitor, socket: UdpSocket) -> bool:
        return (visitor.socket is self.standby) == (socket is self.standby)

    def _may_enter(self, who: Talker, report: packets.Control) -> bool:
        is_taken = self._core.with_ssrc(who.ssrc or 0) is not None
        return not (report.left or is_taken or self._group.keeps_out(who.uri or ""))

    def _admit(
        self, who: Talker, report: packets.Control, socket: UdpSocket, source: Address, now: float
    ) -> None:
        core = self._core
        self._vacate(source, now)
        if core.full:
            core.dropped += 1
            return

        def send(channel: Channel, data: bytes) -> None:
            way = self._media_socket(visitor) if channel is Channel.RTP else visitor.socket
            way.send(data, visitor.place.address, visitor.asked_host)

        def forget() -> None:
            del self._by_address[visitor.place.address], self._by_ssrc[ssrc]

        uri, ssrc = who.uri or "", who.ssrc or 0
        rights = core.policy.rights_of(uri)
        member = Member(uri, who.name, rights, self._agreement, send, ssrc, watched=True)
        member.on_gone = forget
        member.line = self._group.new_line(member) if socket is self.standby else None
        visitor = _Visitor(member, Whereabouts(source), socket, socket.asked[0])
        self._by_ssrc[ssrc] = visitor
        self._place(visitor)
        core.add(member, now)
        core.receive_control(member, report, now)

    def _move(
        self, visitor: _Visitor, socket: UdpSocket, source: Address, now: float
    ) -> list[bytes]:
        self._vacate(source, now)
        del self._by_address[visitor.place.address]
        waited = visitor.place.move(source, now)
        visitor.socket, visitor.asked_host = socket, socket.asked[0]
        self._place(visitor)
        self._core.moved(visitor.member, now)
        return waited

    def _place(self, visitor: _Visitor) -> None:
        self._by_address[visitor.place.address] = visitor
        visitor.member.address = visitor.place.address
        visitor.member.outlet = self._outlet(self._media_socket(visitor), visitor.asked_host)

    def _vacate(self, address: Address, now: float) -> None:
        """Whoever had this address before has restarted, or lost it."""
        if stale := self._by_address.get(address):
            self._core.remove(stale.member, now)
            stale.member.on_gone()

    def _media_socket(self, visitor: _Visitor) -> UdpSocket:
        return visitor.socket if visitor.socket is self.standby else self.main


def _new_outlet(socket: UdpSocket, asked_host: str) -> Callable[[bytes, Sequence[Address]], None]:
    return functools.partial(socket.send_to_all, asked_host=asked_host)


def _introduced_by(packet: packets.RtpPacket | packets.Control) -> Talker | None:
    """The sender of a report with its SDES."""
    if not isinstance(packet, packets.Control):
        return None
    return next((member for member in packet.members if member.ssrc == packet.sender), None)


def _is_anothers_report(member: Member, datagram: bytes) -> bool:
    return whereabouts.is_report(datagram) and whereabouts.source_of(datagram) != member.ssrc
