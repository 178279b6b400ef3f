"""Direct mode: whoever sends a report with a name is a member."""

import functools

from ..audio import codecs
from ..errors import ParseError
from ..model import Address, Agreement, Channel, Talker
from ..net.udp import UdpSocket
from ..rtp import packets
from .group import Group
from .member import Member

SOCKET_BUFFER = 1 << 21
_RECEIVER_OR_SENDER_REPORT = (b"\xc8", b"\xc9")


class DirectPorts:
    """Tells a group's members apart by their addresses."""

    def __init__(
        self, group: Group, main: UdpSocket, control: UdpSocket | None, standby: UdpSocket | None
    ) -> None:
        self.main, self.control, self.standby = main, control, standby
        self._group, self._core = group, group.core
        self._by_address: dict[Address, Member] = {}
        # All of them, installed here or not: relaying needs no codec.
        formats = tuple(codec.format for codec in codecs.CODECS.values())
        self._agreement = Agreement(formats, {format.payload_type: format for format in formats})
        self.sockets = [socket for socket in (main, control, standby) if socket]
        for socket in self.sockets:
            socket.enlarge_buffers(SOCKET_BUFFER)
            socket.on_datagram = functools.partial(self._on_datagram, socket)

    def _on_datagram(self, socket: UdpSocket, datagram: bytes, source: Address) -> None:
        member = self._by_address.get(source)
        with self._group.acting() as now:
            if member is None or _is_anothers_report(member, datagram):
                self._consider(socket, datagram, source, now)
            else:
                self._core.receive(member, datagram, now)

    def _consider(self, socket: UdpSocket, datagram: bytes, source: Address, now: float) -> None:
        """Admit the sender if this is a report with its SDES."""
        core = self._core
        try:
            control = packets.parse(datagram)
        except ParseError:
            control = None
        if not isinstance(control, packets.Control) or control.left:
            core.dropped += 1
            return
        who = next((member for member in control.members if member.ssrc == control.sender), None)
        twin = core.with_ssrc(who.ssrc) if who and who.ssrc is not None else None
        if who is None or (twin and twin.uri != who.uri):
            core.dropped += 1
            return
        # A restarted client has its old address; one whose NAT has moved it has its old SSRC.
        for stale in filter(None, (self._by_address.get(source), twin)):
            core.remove(stale, now)
            stale.on_gone()
        if core.full:
            core.dropped += 1
            return
        member = self._by_address[source] = self._new_member(who, socket, source)
        core.add(member, now)
        core.receive_control(member, control, now)

    def _new_member(self, who: Talker, socket: UdpSocket, source: Address) -> Member:
        media = socket if socket is self.standby else self.main

        def send(channel: Channel, data: bytes) -> None:
            (media if channel is Channel.RTP else socket).send(data, source)

        def forget() -> None:
            del self._by_address[source]

        uri = who.uri or ""
        rights = self._core.policy.rights_of(uri)
        member = Member(uri, who.name, rights, self._agreement, send, who.ssrc, watched=True)
        member.on_gone = forget
        member.line = self._group.new_line(member) if socket is self.standby else None
        return member


def _is_anothers_report(member: Member, datagram: bytes) -> bool:
    is_report = datagram[1:2] in _RECEIVER_OR_SENDER_REPORT
    return is_report and int.from_bytes(datagram[4:8]) != member.ssrc
