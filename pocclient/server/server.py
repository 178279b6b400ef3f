"""The server that applications start and steer."""

import contextlib
from collections.abc import AsyncIterator

from ..errors import InvalidArgument
from ..model import Call, Talker
from ..net import addresses
from ..net.udp import UdpSocket
from ..tbcp import RevokeReason
from .direct import DirectPorts
from .group import Group
from .leg import Leg, MemberLeg
from .member import Member
from .policy import Policy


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
    ) -> AsyncIterator[Leg]:
        """Open ports on `host` for a member that your own signalling has identified."""
        rights = self._core.policy.rights_of(user)
        leg = await MemberLeg.open(
            self._group, Talker(user, name), rights, host, srtp=srtp, standby=standby
        )
        with contextlib.closing(leg):
            yield leg
        await leg.link.wait_closed()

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
