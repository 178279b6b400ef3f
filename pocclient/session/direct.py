"""Direct mode: no signalling, fixed payload types, and an RTCP report to join."""

import contextlib
from collections.abc import AsyncIterator

from ..audio import codecs
from ..errors import NetworkError
from ..model import Agreement, Channel
from ..net import addresses
from ..net.link import Link
from ..net.lookup import Lookup
from ..net.route import RouteWatch
from ..net.udp import UdpSocket
from ..rtp.negotiation import Route
from .driver import Driver
from .options import Settings
from .session import Session
from .supervisor import supervising

SHORTEST_TRY = 0.7


@contextlib.asynccontextmanager
async def join(
    target: str, control_port: int | None, settings: Settings, wait: float
) -> AsyncIterator[Session]:
    host, port = addresses.parse_target(target)
    control_port = port if control_port is None else addresses.check_port(control_port)
    async with Driver.running(Link([]), settings) as driver:
        session = Session(driver)
        with contextlib.closing(_DirectWay(driver, host, port, control_port)) as way:
            async with supervising(way, driver, wait):
                yield session


class _DirectWay:
    """The reports go on by themselves. This sees that they go by the right socket to the right
    address."""

    def __init__(self, driver: Driver, host: str, port: int, control_port: int) -> None:
        self.route = RouteWatch()
        self._driver, self._membership = driver, driver.core.membership
        self._host, self._port, self._control_port = host, port, control_port
        self._known: list[str] = []
        """The server's addresses, the next to try first."""
        self._lookup = Lookup(lambda: addresses.resolve(host))

    async def establish(self, patience: float | None) -> None:
        self._forget_call_if_long_away()
        if not self._membership.joined:
            self._known = await self._lookup.addresses()
        if self._works():
            return
        seconds = self._driver.settings.timers.join if patience is None else patience / 2
        where = addresses.format_address((self._host, self._control_port))
        failures = []
        for ip in list(self._known):
            try:
                await self._open(ip)
            except NetworkError as error:
                failures.append(error)
                continue
            if await self._driver.answers(max(SHORTEST_TRY, seconds / len(self._known))):
                self._known.sort(key=ip.__ne__)
                return
        if len(failures) == len(self._known):
            raise failures[0]
        self._driver.lose()
        raise NetworkError(
            f"No server answers at {where}. Start one with `poc serve`, or check the address."
        )

    async def wait_broken(self) -> None:
        await self._driver.wait_lost()

    async def is_alive(self) -> bool:
        self._forget_call_if_long_away()
        return await self._driver.confirm()

    def close(self) -> None:
        self._lookup.close()

    def _forget_call_if_long_away(self) -> None:
        """The server would take us back without a word of the call that it has ended meanwhile."""
        settings = self._driver.settings
        if settings.standby and self.route.away > settings.timers.server_lost:
            self._driver.lose()

    def _works(self) -> bool:
        """The reports may have found the server again by themselves."""
        membership, sockets = self._membership, self._driver.link.sockets
        is_up = membership.joined and not membership.in_doubt
        return is_up and sockets[0].address[0] == self.route.local

    async def _open(self, ip: str) -> None:
        driver, media, control = self._driver, (ip, self._port), (ip, self._control_port)
        self.route.aim(control)
        # One socket even for two ports: the server learns from our reports where to send audio.
        if media == control:
            socket = await UdpSocket.connect(media)
        else:
            socket = await UdpSocket.bind(await addresses.local_host_towards(media))
        socket.on_refused = driver.refused
        driver.link.replace([socket])
        port = socket.address[1]
        routes = {each: Route(port, media if each is Channel.RTP else control) for each in Channel}
        driver.link.direct(routes, sdp=False)
        if driver.core.agreement.sending:
            driver.check()
        else:
            settings = driver.settings
            formats = codecs.direct_formats(settings.codec)
            by_type = {format.payload_type: format for format in formats}
            driver.start(Agreement(formats, by_type, settings.ptime), signalled=False)
