"""Runs a ClientCore on the event loop."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import UTC, datetime

from .. import events
from ..errors import NetworkError, PocError
from ..model import Agreement, State
from ..net import environment
from ..net.alarm import Alarm
from ..net.link import Link
from ..net.udp import UdpSocket
from ..rtp import packets
from ..rtp.reception import Reception
from .broadcast import Broadcast
from .burst import Burst
from .core import ClientCore
from .membership import ANSWER_SECONDS
from .options import Settings

logger = logging.getLogger(__name__)

MAX_EVENTS = 1024
MAX_BURSTS = 32
PARTING_SECONDS = 1.5
"""How long closing waits, once the last words are out, for the Release to be answered."""


class Driver:
    """Feeds the core from the link and the clock, and wakes whoever waits for its state."""

    def __init__(self, link: Link, settings: Settings) -> None:
        self.link = link
        self.settings = settings
        self.leaving = False
        self.error: PocError | None = None
        """Why the session closed, unless it was asked to or its call was hung up."""
        self.leave: Callable[[], Awaitable[None]] = self._part_and_close
        """Does what the end of the block does. `connect()` makes that include the signalling."""
        self.now = asyncio.get_running_loop().time
        self.events: Broadcast[events.Event] = Broadcast(MAX_EVENTS, self._events_overflowed)
        self.bursts: Broadcast[Burst] = Broadcast(MAX_BURSTS, self._bursts_overflowed)
        self.observe: Callable[[events.Event], None] = lambda event: None
        """Sees each event as it happens, before any reader."""
        self._environment = environment.current.get()
        self._waiters: dict[asyncio.Future[None], Callable[[], bool]] = {}
        self._alarm = Alarm(self._on_alarm)
        self.core = ClientCore(
            settings,
            self._environment.new_ssrc(),
            send=link.send,
            emit=self._emit,
            on_burst=self._on_burst,
            ntp_time=self._environment.ntp_clock(),
            random=self._environment.random,
        )
        link.on_datagram = self._on_datagram

    @classmethod
    @contextlib.asynccontextmanager
    async def running(cls, link: Link, settings: Settings) -> AsyncIterator["Driver"]:
        """Own `link` for the block. However the block ends, the floor is released."""
        with contextlib.ExitStack() as resources:
            resources.callback(link.close)
            if settings.pcap is not None:
                from ..capture.writer import CaptureWriter  # Seldom wanted, and slow to load.

                clock = environment.current.get().unix_time
                link.tap = resources.enter_context(CaptureWriter(settings.pcap, clock)).write
            driver = cls(link, settings)
            try:
                yield driver
                await driver._part()
            finally:
                driver.close()
        await link.wait_closed()

    def start(self, agreement: Agreement, *, signalled: bool) -> None:
        self.core.start(agreement, self.now(), signalled=signalled)
        self.update()

    def refused(self) -> None:
        self.core.membership.refused(self.now())
        self.update()

    def lose(self) -> None:
        self.core.membership.lose(self.now())
        self.update()

    def check(self) -> None:
        self.core.membership.check(self.now())
        self.update()

    async def answers(self, seconds: float) -> bool:
        """Whether the server is, or within `seconds` turns out to be, there beyond doubt."""
        membership = self.core.membership

        def is_there() -> bool:
            return membership.joined and not membership.in_doubt

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.when(lambda: is_there() or self.core.closed)
        return is_there()

    async def confirm(self) -> bool:
        """Ask the server now, and count it as lost unless it answers, or never does answer."""
        self.check()
        if not await self.answers(ANSWER_SECONDS + 2 * self.core.membership.answer_time):
            self.lose()
        return self.core.membership.joined

    async def wait_lost(self) -> None:
        membership = self.core.membership
        while membership.joined:
            await self.when(lambda: membership.in_doubt or not membership.joined)
            await self._knock()

    async def wait_closed(self) -> None:
        await self.when(lambda: self.core.closed)

    def close(self, error: PocError | None = None) -> None:
        if self.core.closed:
            return
        self.leaving, self.error = True, error
        self.core.close(self.now())
        self._alarm.cancel()
        self._emit(events.Closed(error))
        self.events.close(error)
        self.bursts.close(error)
        self.update()

    def fail(self, fault: Exception) -> None:
        """A fault of our own. Going on could leave the floor held, or the session deaf."""
        logger.error("The session failed and is closing", exc_info=fault)
        error = PocError(f"The session failed with {fault!r}. Please report this.")
        error.__cause__ = fault
        self.close(error)

    def update(self) -> None:
        """Call after anything that touched the core."""
        self._alarm.set(self.core.deadline)
        if self._waiters:
            for future, condition in list(self._waiters.items()):
                if future.done() or condition():
                    del self._waiters[future]
                    if not future.done():
                        future.set_result(None)

    def when(self, condition: Callable[[], bool]) -> asyncio.Future[None]:
        """A future that is done once `condition` holds. Closing must make it hold."""
        future = asyncio.get_running_loop().create_future()
        self._waiters[future] = condition
        self.update()
        return future

    async def _knock(self) -> None:
        """Only a connected socket hears that a port is closed, and that saves the time-out."""
        membership, remote = self.core.membership, self.link.remote
        with contextlib.ExitStack() as cleanup:
            if remote and membership.joined and not self.link.sockets[0].connected:
                with contextlib.suppress(NetworkError):
                    socket = await UdpSocket.connect(remote)
                    cleanup.callback(socket.close)
                    socket.on_refused = self.refused
                    socket.send(packets.build_report_request(0, 0), remote)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.settings.timers.first_resend):
                    await self.when(lambda: not membership.in_doubt)

    async def _part_and_close(self) -> None:
        await self._part()
        self.close()

    async def _part(self) -> None:
        core, self.leaving = self.core, True
        transmitter = core.talking.transmitter
        core.talking.release(self.now(), discard=not transmitter.live)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(PARTING_SECONDS + self.settings.tail + transmitter.buffered):
                await self.when(lambda: core.floor.state is State.NO_PERMISSION)

    def _on_datagram(self, datagram: bytes) -> None:
        if self.core.receive(datagram, self.now()):
            self.update()

    def _on_alarm(self, now: float) -> None:
        try:
            self.core.handle_timer(now)
        except Exception as fault:
            self.fail(fault)
        self.update()

    def _emit(self, event: events.Event) -> None:
        logger.debug("%r", event)
        self.observe(event)
        self.events.put(event)

    def _on_burst(self, reception: Reception) -> None:
        started = datetime.fromtimestamp(self._environment.unix_time(), UTC)
        self.bursts.put(Burst(reception, started, lambda: self.when(lambda: reception.closed)))

    def _events_overflowed(self, missed: int) -> events.Event:
        logger.warning("A reader of events fell behind and missed %d", missed)
        return events.Overflow("events", missed)

    def _bursts_overflowed(self, missed: int) -> None:
        logger.warning("A reader of bursts fell behind and missed %d", missed)
        self._emit(events.Overflow("bursts", missed))
