"""The SIP server that applications start and steer."""

import contextlib
import ipaddress
import ssl
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from ...errors import InvalidArgument, NetworkError, NotConnected
from ...net import addresses
from ...server import Policy, Status
from ...tbcp import RevokeReason
from ..stack.transport import Transports
from . import steering
from .directory import Directory
from .rules import Rules
from .switchboard import Switchboard


@dataclass(frozen=True)
class Server:
    """A running SIP server, and where it listens, as HOST:PORT. Made by `serve()`."""

    address: str | None
    tls_address: str | None
    _switchboard: Switchboard | None = field(default=None, repr=False, compare=False)

    def status(self) -> Status:
        """Every group and call that has somebody in it, and the devices that can be called."""
        return steering.status(self._running)

    def kick(self, user: str) -> None:
        """End all calls and registrations of a user, given by name or URI.

        Its clients close with an error. Nothing keeps the user from starting a new one.
        """
        steering.kick(self._running, user)

    def revoke(self, group: str, reason: RevokeReason = RevokeReason.OTHER) -> None:
        """Take the floor from whoever has it in `group`."""
        steering.revoke(self._running, group, reason)

    def reload(
        self,
        directory: Directory | None = None,
        *,
        tls: ssl.SSLContext | None = None,
        policy: Policy | None = None,
    ) -> None:
        """Apply whatever is given. Only calls that are no longer allowed are ended."""
        if tls is not None and self.tls_address is None:
            raise InvalidArgument("This server has no TLS port. Restart it to add one.")
        steering.reload(self._running, directory, policy)
        if tls is not None:
            self._running.agent.transports.renew(tls)

    @property
    def _running(self) -> Switchboard:
        if self._switchboard is None:
            raise NotConnected("This server is not running. Use the one that serve() gives.")
        return self._switchboard


@contextlib.asynccontextmanager
async def serve(
    host: str = "127.0.0.1",
    port: int | None = 5060,
    *,
    tls_port: int = 5061,
    tls: ssl.SSLContext | None = None,
    directory: Directory | None = None,
    policy: Policy | None = None,
    tcp: bool = True,
    public_host: str | None = None,
    media_ports: tuple[int, int] | None = None,
) -> AsyncIterator[Server]:
    """Run a SIP server for the block: UDP and TCP on `port`, and with `tls` also TLS.

    Without a `directory` anybody may join any group, so the host must be a loopback address.
    Behind a NAT, `public_host` is the name or address that clients use. `media_ports` are the
    lowest and highest UDP port for calls, of which each takes two.
    """
    ip = (await addresses.resolve(host))[0]
    if directory is None and not ipaddress.ip_address(ip).is_loopback:
        raise InvalidArgument(f"Anybody could use a SIP server on {host}. Give it a list of users.")
    if media_ports is not None:
        _check_range(*media_ports)
    if public_host is not None:
        public_host = public_host.strip("[]")
        await addresses.resolve(public_host)  # A wrong name is to fail now, not in the first call.
    board = Switchboard(Rules(policy or Policy(), directory, ip, public_host, media_ports))
    transports = board.agent.transports
    transports.public_host = public_host
    try:
        plain = secure = None
        if port is not None:
            plain = addresses.format_address((ip, await _listen(transports, ip, port, tcp)))
        if tls is not None:
            secure = addresses.format_address((ip, await transports.listen(ip, tls_port, tls)))
        yield Server(plain, secure, board)
    finally:
        await board.close()


async def _listen(transports: Transports, ip: str, port: int, tcp: bool) -> int:
    """A port that the system picks for TCP may be taken for UDP, so a few are tried."""
    for _ in range(3 if tcp and port == 0 else 0):
        with contextlib.suppress(NetworkError):
            return (await transports.bind(ip, await transports.listen(ip, 0))).address[1]
    port = await transports.listen(ip, port) if tcp else port
    return (await transports.bind(ip, port)).address[1]


def _check_range(low: int, high: int) -> None:
    if not 0 < low + low % 2 < high <= 0xFFFF:
        raise InvalidArgument(
            f"The media ports {low}-{high} hold no even port with the one after it. "
            "Give a range such as 40000-40999."
        )
