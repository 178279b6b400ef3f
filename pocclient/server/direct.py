"""The direct mode server: whoever sends a report with a name is a member."""

import contextlib
import functools
from collections.abc import AsyncIterator

from ..audio import codecs
from ..errors import ParseError
from ..model import Address, Agreement, Channel, Talker
from ..net import addresses
from ..net.udp import UdpSocket
from ..rtp import packets
from .group import Group
from .member import Member
from .policy import Policy

SOCKET_BUFFER = 1 << 21
_RECEIVER_OR_SENDER_REPORT = (b"\xc8", b"\xc9")


class Server(Group):
    """A group with UDP ports that anybody may join. Made by `serve()`."""

    def __init__(
        self, policy: Policy, main: UdpSocket, control: UdpSocket | None, standby: UdpSocket | None
    ) -> None:
        super().__init__(policy)
        self.address = addresses.format_address(main.address)
        """HOST:PORT, as `connect()` takes it."""
        self.control_port = control.address[1] if control else None
        self.standby_address = addresses.format_address(standby.address) if standby else None
        self._main, self._standby = main, standby
        self._by_address: dict[Address, Member] = {}
        formats = codecs.direct_formats()
        self._agreement = Agreement(formats, {format.payload_type: format for format in formats})
        self._sockets = [socket for socket in (main, control, standby) if socket]
        for socket in self._sockets:
            socket.enlarge_buffers(SOCKET_BUFFER)
            socket.on_datagram = functools.partial(self._on_datagram, socket)

    def _on_datagram(self, socket: UdpSocket, datagram: bytes, source: Address) -> None:
        member = self._by_address.get(source)
        with self._acting() as now:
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
        media = socket if socket is self._standby else self._main

        def send(channel: Channel, data: bytes) -> None:
            (media if channel is Channel.RTP else socket).send(data, source)

        def forget() -> None:
            del self._by_address[source]

        policy, uri = self._core.policy, who.uri or ""
        rights = policy.rights.get(uri, policy.default_rights)
        member = Member(uri, who.name, rights, self._agreement, send, who.ssrc, watched=True)
        member.on_gone = forget
        member.line = self._new_line(member) if socket is self._standby else None
        return member


def _is_anothers_report(member: Member, datagram: bytes) -> bool:
    is_report = datagram[1:2] in _RECEIVER_OR_SENDER_REPORT
    return is_report and int.from_bytes(datagram[4:8]) != member.ssrc


@contextlib.asynccontextmanager
async def serve(
    host: str = "127.0.0.1",
    port: int = addresses.DEFAULT_PORT,
    *,
    control_port: int | None = None,
    standby_port: int | None = None,
    policy: Policy | None = None,
) -> AsyncIterator[Server]:
    """Run a server for the block. Port 0 picks a free port; `server.address` tells which."""
    ip = (await addresses.resolve(host))[0]
    async with contextlib.AsyncExitStack() as resources:

        async def bind(port: int) -> UdpSocket:
            socket = await UdpSocket.bind(ip, port)
            resources.push_async_callback(socket.wait_closed)
            resources.callback(socket.close)
            return socket

        main = await bind(port)
        control = None if control_port is None else await bind(control_port)
        standby = None if standby_port is None else await bind(standby_port)
        server = Server(policy or Policy(), main, control, standby)
        resources.callback(server._close)
        yield server
