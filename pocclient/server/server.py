"""The server that applications start and steer."""

import contextlib
from collections.abc import AsyncIterator

from ..errors import InvalidArgument
from ..model import Call, Talker
from ..net import addresses
from ..net.udp import UdpSocket
from ..tbcp import RevokeReason
from . import journal
from .direct import DirectPorts
from .group import Group
from .leg import Leg, MemberLeg
from .member import Member
from .policy import Policy
from .status import Status


class Server:
    """One group, with UDP ports that anybody may join. Made by `serve()`."""

    def __init__(self, group: Group, ports: DirectPorts) -> None:
        self._group, self._core, self._ports = group, group.core, ports

    @property
    def address(self) -> str:
        """HOST:PORT, as `connect()` takes it."""
        return addresses.format_address(self._ports.main.address)

    @property
    def control_port(self) -> int | None:
        return self._ports.control.address[1] if self._ports.control else None

    @property
    def standby_address(self) -> str | None:
        standby = self._ports.standby
        return addresses.format_address(standby.address) if standby else None

    @property
    def members(self) -> list[Talker]:
        """Everybody, on standby or not, under their own names."""
        return [member.identity for member in self._core.members]

    @property
    def talker(self) -> Talker | None:
        turn = self._core.arbiter.turn
        return turn.member.identity if turn else None

    @property
    def queue(self) -> list[Talker]:
        return [claim.member.identity for claim in self._core.arbiter.queue]

    @property
    def dropped(self) -> int:
        """Datagrams that were malformed, over the rate limit, or from a stranger."""
        return self._core.dropped

    def status(self) -> Status:
        """Who is here, who talks and waits, and how good each link is."""
        return Status((self._group.status(),))

    def kick(self, user: str) -> None:
        """Remove the members with this URI, or user part of it, or name; and bar them for 60 s."""
        found = self._called(user)
        for member in found:
            self._group.keep_out(member.uri)
            journal.write(journal.about(member, "kick", self._group.name))
            with self._group.acting() as now:
                self._core.expel(member, now)

    def reload(self, policy: Policy) -> None:
        """Run by `policy` from now on. Rights change at once, even for whoever is talking."""
        self._group.set_policy(policy)
        for member in list(self._core.members):
            self._group.set_rights(member, policy.rights_of(member.uri))

    def revoke(self, reason: RevokeReason = RevokeReason.OTHER) -> None:
        """Take the floor from whoever has it."""
        with self._group.acting() as now:
            self._core.arbiter.revoke(reason, now)

    def invite(self, user: str, call: Call | None = None) -> None:
        """Send Connect, with the items of `call`, to the standby clients with this URI."""
        with self._group.acting() as now:
            for member in self._on_standby(user):
                self._core.invite(member, call or Call(), now)

    def dismiss(self, user: str) -> None:
        """Send Disconnect to the standby clients with this URI."""
        with self._group.acting() as now:
            for member in self._on_standby(user):
                self._core.dismiss(member, now)

    @contextlib.asynccontextmanager
    async def leg(
        self,
        user: str,
        name: str | None = None,
        *,
        host: str = "127.0.0.1",
        srtp: bool = False,
        standby: bool = False,
        public_host: str | None = None,
        media_ports: tuple[int, int] | None = None,
    ) -> AsyncIterator[Leg]:
        """Open ports on `host` for a member that your own signalling has identified."""
        rights = self._core.policy.rights_of(user)
        leg = await MemberLeg.open(
            self._group,
            Talker(user, name),
            rights,
            host,
            srtp=srtp,
            standby=standby,
            public_host=public_host,
            media_ports=media_ports,
        )
        with contextlib.closing(leg):
            yield leg
        await leg.link.wait_closed()

    def _called(self, user: str) -> list[Member]:
        members = self._core.members
        found = [member for member in members if member.uri == user] or [
            member
            for member in members
            if user in (member.name, member.uri.partition(":")[2].partition("@")[0])
        ]
        uris = sorted({member.uri for member in found})
        if not uris:
            raise InvalidArgument(f"{user!r} is not online.")
        if len(uris) > 1:
            raise InvalidArgument(f"{user!r} could be {uris[0]!r} or {uris[1]!r}. Give the URI.")
        return found

    def _on_standby(self, user: str) -> list[Member]:
        found = [member for member in self._core.members if member.uri == user and member.line]
        if not found:
            raise InvalidArgument(f"{user!r} has no standby session. Choose from server.members.")
        return found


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
        group = Group(policy or Policy())
        resources.callback(group.close)
        yield Server(group, DirectPorts(group, main, control, standby))
