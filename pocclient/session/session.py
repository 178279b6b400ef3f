"""A seat in a group: the object that applications talk and listen through."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from aiortc.mediastreams import MediaStreamTrack

from .. import events as event_types
from ..audio import sources
from ..audio.pcm import Audio
from ..audio.track import ListeningTrack
from ..errors import AudioError, InvalidArgument, NegotiationError
from ..events import CancelCause, Cancelled, Denied, Event, Granted
from ..floor.delegation import Verdict
from ..model import NEVER, Call, State, Talker
from ..tbcp import DenyReason, Priority
from .burst import Burst
from .driver import Driver
from .options import PriorityLike, as_priority
from .turn import Floor, Outcome, Turn, refusal


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Counts since the session began, and the path as it is now. Times are in seconds."""

    packets_sent: int
    packets_received: int
    packets_lost: int
    malformed: int
    """Datagrams that could not be read, or held audio in an unknown format."""
    rejected: int
    """Datagrams from another address, or that failed SRTP's checks."""
    audio_dropped: float
    """Fed faster than it could be sent."""
    loss: float
    jitter: float
    round_trip: float | None
    playout_delay: float


class CallControl(Protocol):
    """The signalling behind a session."""

    async def dial(self, targets: Sequence[str]) -> None: ...
    async def hang_up(self) -> None: ...


class Session:
    """Made by `connect()`. Use it from its own event loop; threads have `pocclient.sync`."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._core = driver.core
        self._talking = asyncio.Lock()
        self._talker_task: asyncio.Task[object] | None = None
        self._turn = Turn(outcome=Cancelled(CancelCause.RELEASED))
        self._pressers: list[asyncio.Future[Outcome]] = []
        self._signalling: CallControl | None = None
        driver.observe = self._observe

    @property
    def state(self) -> State:
        return self._core.state

    @property
    def me(self) -> Talker:
        return self._core.me

    @property
    def talker(self) -> Talker | None:
        """Who else has the floor."""
        return None if self.state is State.HAS_PERMISSION else self._core.receiver.talker

    @property
    def members(self) -> list[Talker]:
        """The others that the server has named, in Taken or SDES."""
        return self._core.roster.members

    @property
    def call(self) -> Call | None:
        """The call that is ringing or connected on a standby session."""
        return self._core.standby.call

    @property
    def time_left(self) -> float | None:
        """The seconds that we may still talk; None without the floor or without a limit."""
        ends = self._core.floor.talk_ends
        return None if ends == NEVER else max(0.0, ends - self._driver.now())

    @property
    def retry_after(self) -> float:
        """The seconds until we may ask for the floor again; 0 if we may now."""
        return self._core.floor.retry_after(self._driver.now())

    @property
    def encrypted(self) -> bool:
        """Whether audio and floor messages travel as SRTP."""
        return self._driver.link.encrypted

    @property
    def stats(self) -> Stats:
        core = self._core
        return Stats(
            packets_sent=core.stream.packets,
            packets_received=core.packets_received,
            packets_lost=core.receiver.lost,
            malformed=core.malformed,
            rejected=self._driver.link.rejected,
            audio_dropped=core.transmitter.dropped,
            loss=core.membership.loss,
            jitter=core.membership.incoming.jitter,
            round_trip=core.membership.round_trip,
            playout_delay=core.receiver.delay.margin,
        )

    def events(self) -> AsyncIterator[Event]:
        """Yield events until the session closes, from the oldest that nobody has read."""
        return self._driver.events.reader()

    def bursts(self) -> AsyncIterator[Burst]:
        """Yield each burst as it begins, from the oldest that nobody has read."""
        return self._driver.bursts.reader()

    def track(self) -> MediaStreamTrack:
        """All that we hear as an aiortc track: 48 kHz mono, silent between bursts."""
        return ListeningTrack(self.bursts())

    async def say(self, source: sources.Source, *, priority: PriorityLike | None = None) -> float:
        """Ask for the floor, wait for it, send `source`, release, and return the seconds sent.

        `source` is a path, a binary file, an Audio, a sync or async iterable of Audio (a Burst
        is one), or an aiortc track. The floor is asked for once its first audio is in hand.
        """
        async with contextlib.aclosing(sources.stream(source)) as pieces:
            first = await anext(pieces, None)
            if first is None:
                raise AudioError("There is no audio to say. Check the source.")
            async with self.talk(priority=priority) as floor:
                await floor.write(first)
                await floor.write(pieces)
        return floor.sent

    @contextlib.asynccontextmanager
    async def talk(self, *, priority: PriorityLike | None = None) -> AsyncIterator[Floor]:
        """Hold the floor for the block. Tasks that want it at once take turns.

        Leaving normally sends the rest of the audio first; an error or cancellation drops it.
        """
        level = self._priority(priority)
        driver = self._driver
        if self._talker_task is asyncio.current_task():
            raise InvalidArgument("This task already holds the floor. Use floor.write().")
        async with self._talking:
            while not self._turn.over:
                await driver.when(lambda: self._turn.over)
            turn = self._press(level, live=False)
            self._talker_task = asyncio.current_task()
            try:
                await driver.when(lambda: turn.outcome is not None)
                if isinstance(turn.outcome, Denied | Cancelled):
                    raise refusal(turn.outcome)
                yield Floor(driver, turn)
                if not turn.over:
                    await self._release(discard=False)
                if turn.cut_short:
                    raise turn.loss(driver.leaving)
            finally:
                self._talker_task = None
                if not turn.over:
                    self._release(discard=True)

    def press(self, priority: PriorityLike | None = None) -> asyncio.Future[Outcome]:
        """The button went down: ask for the floor, and keep what `feed` brings from now on.

        Pressing again while queued changes the priority. The result may be ignored, or awaited
        for the Granted, Denied or Cancelled event; cancelling that wait lets go.
        """
        level = self._priority(priority)
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        if self._is_saying:
            future.set_result(Denied(DenyReason.FLOOR_TAKEN, "This session is already talking"))
            self._driver.events.put(future.result())
            return future
        turn = self._press(level, live=True)
        if turn.outcome is not None:
            future.set_result(turn.outcome)
            return future

        def let_go_if_cancelled(_: object) -> None:
            if future.cancelled() and not turn.over:
                self._release(discard=True)

        future.add_done_callback(let_go_if_cancelled)
        self._pressers.append(future)
        return future

    def feed(self, audio: Audio) -> None:
        """Give the microphone's next audio. It is sent only between `press` and `release`."""
        if not isinstance(audio, Audio):
            raise InvalidArgument("feed() takes an Audio. Use Audio(array, rate).")
        if self._core.transmitter.is_open and self._core.transmitter.live:
            self._core.write(audio, self._driver.now())
            self._driver.update()

    def release(self, *, discard: bool = False) -> asyncio.Future[None]:
        """The button came up: send what was captured, or `discard` it, and give up the floor.

        The result may be ignored, or awaited until the server has confirmed. Only `discard` also
        stops a `say` or `talk`.
        """
        if self._is_saying and not discard:
            return self._driver.when(lambda: True)
        return self._release(discard)

    @property
    def _is_saying(self) -> bool:
        """The turn belongs to `say` or `talk`, not to the button."""
        return not self._turn.over and not self._core.transmitter.live

    def _release(self, discard: bool) -> asyncio.Future[None]:
        turn = self._turn
        self._core.release(self._driver.now(), discard=discard)
        floor = self._core.floor
        return self._driver.when(lambda: turn.over and floor.state is not State.PENDING_RELEASE)

    async def request_for(
        self, user: Talker | str | int, *, priority: PriorityLike | None = None
    ) -> None:
        """Have the floor offered to a member, given as a Talker, a URI or an SSRC.

        Returns once they have the offer or are queued for it; they must press to take it.
        """
        level = self._priority(priority)
        if not self._core.in_call:
            raise refusal(Cancelled(CancelCause.NOT_CONNECTED))
        if self.call and self.call.restricted:
            raise NegotiationError("This call is limited to PoC 1.0. Ask the user to press.")
        if self.state in (State.PENDING_REQUEST, State.QUEUED):
            raise InvalidArgument("Our own request is still open. Release it, or await its answer.")
        verdicts: list[Verdict] = []
        self._core.request_for(self._ssrc_of(user), level, verdicts.append, self._driver.now())
        await self._driver.when(lambda: bool(verdicts))
        if verdicts[0] is not None:
            raise refusal(verdicts[0])

    def accept(self) -> None:
        """Take the call that is ringing."""
        self._core.standby.answer("accept", self._driver.now())
        self._driver.update()

    def refuse(self, *, busy: bool = False) -> None:
        """Turn down the call that is ringing."""
        self._core.standby.answer("busy" if busy else "refuse", self._driver.now())
        self._driver.update()

    async def dial(self, *targets: str) -> None:
        """On a SIP session between calls: call a group, a user, or several users."""
        await self._call_control().dial(targets)

    async def hang_up(self) -> None:
        """On a SIP session: leave the call."""
        await self._call_control().hang_up()

    def _call_control(self) -> CallControl:
        if self._signalling is None:
            raise InvalidArgument("Only SIP sessions can start and end calls. Use a sip: address.")
        return self._signalling

    def __repr__(self) -> str:
        return f"<Session of {self.me}, {self.state.value}>"

    def _priority(self, priority: PriorityLike | None) -> Priority:
        return as_priority(self._driver.settings.priority if priority is None else priority)

    def _press(self, priority: Priority, *, live: bool) -> Turn:
        if self._turn.over:
            self._turn = Turn()
        turn = self._turn
        self._core.press(priority, self._driver.now(), live=live)
        self._driver.update()
        return turn

    def _observe(self, event: Event) -> None:
        if isinstance(event, Granted | Denied | Cancelled):
            self._turn.outcome = event
            for future in self._pressers:
                if not future.done():
                    future.set_result(event)
            self._pressers.clear()
        elif isinstance(event, event_types.Released | event_types.Revoked):
            self._turn.ending, self._turn.sent = event, self._core.transmitter.sent
            self._turn.cut_short = self._core.transmitter.cut_short

    def _ssrc_of(self, user: Talker | str | int) -> int:
        if isinstance(user, Talker):
            user = (user.uri or "") if user.ssrc is None else user.ssrc
        if isinstance(user, int) and 0 <= user < 2**32:
            return user
        for member in reversed(self.members):
            if member.uri == user and member.ssrc is not None:
                return member.ssrc
        raise InvalidArgument(f"The server has not named {user!r}. Choose one of the members.")
