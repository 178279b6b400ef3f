"""Direct mode: no signalling, fixed payload types, and an RTCP report to join."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from ..audio import codecs
from ..errors import NetworkError
from ..model import Address, Agreement, Channel
from ..net import addresses
from ..net.link import Link
from ..net.udp import UdpSocket
from ..rtp.negotiation import Route
from .driver import Driver
from .options import Settings
from .session import Session


@contextlib.asynccontextmanager
async def join(target: str, control_port: int | None, settings: Settings) -> AsyncIterator[Session]:
    host, port = addresses.parse_target(target)
    control_port = port if control_port is None else addresses.check_port(control_port)
    candidates = await addresses.resolve(host)
    formats = codecs.direct_formats(settings.codec)
    agreement = Agreement(formats, {f.payload_type: f for f in formats}, settings.ptime)
    failure = None
    for ip in candidates:
        try:
            socket, link = await _open((ip, port), (ip, control_port))
        except NetworkError as error:
            failure = failure or error
            continue
        async with Driver.running(link, settings) as driver:
            socket.on_refused = driver.refused
            session = Session(driver)
            driver.start(agreement, signalled=False)
            if await _answers(driver, settings.timers.join / len(candidates)):
                yield session
                return
        where = addresses.format_address((host, control_port))
        failure = NetworkError(
            f"No server answers at {where}. Start one with `poc serve`, or check the address."
        )
    assert failure is not None
    raise failure


async def _open(media: Address, control: Address) -> tuple[UdpSocket, Link]:
    # One socket even for two ports: the server learns from our reports where to send audio.
    if media == control:
        socket = await UdpSocket.connect(media)
    else:
        socket = await UdpSocket.bind(await addresses.local_host_towards(media))
    link = Link([socket])
    link.direct(
        {
            channel: Route(socket.address[1], media if channel is Channel.RTP else control)
            for channel in Channel
        }
    )
    return socket, link


async def _answers(driver: Driver, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await driver.when(lambda: driver.core.membership.joined)
    return driver.core.membership.joined
