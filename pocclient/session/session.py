"""A seat in a group: the object that applications talk and listen through."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..audio import sources
from ..audio.pcm import Audio
from ..errors import InvalidArgument, NegotiationError, NotConnected
from ..events import CancelCause, Cancelled, Denied, Event
from ..floor.delegation import Verdict
from ..floor.standby import AnswerPolicy
from ..model import NEVER, Call, State, Talker
from ..tbcp import Priority
from . import speech
from .burst import Burst
from .driver import Driver
from .options import PriorityLike, as_priority, check_answer
from .signalling import CallControl
from .turn import Outcome, refusal
from .turns import Turns
from .writing import Floor

if TYPE_CHECKING:
    from aiortc.mediastreams import MediaStreamTrack


@dataclass(frozen=True, kw_only=True)
class Stats:
    """Counts since the session began, and the path as it is now. Times are in seconds."""

    packets_sent: int
    packets_received: int
    packets_lost: int
    packets_repaired: int = 0
    """Lost on their way to us, and received when we asked again."""
    packets_resent: int = 0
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


class Session:
    """Made by `connect()`. Use it from its own event loop; threads have `pocclient.sync`."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._core = driver.core
        self._turns = Turns(driver)
        self._signalling: CallControl | None = None

    @property
    def state(self) -> State:
        return self._core.state

    @property
    def me(self) -> Talker:
        """Who we are to the others."""
        return self._core.membership.seen_as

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
    def do_not_disturb(self) -> bool:
        """While it is set, calls to a session on standby are refused."""
        return self._core.standby.do_not_disturb

    @do_not_disturb.setter
    def do_not_disturb(self, value: bool) -> None:
        self._core.standby.do_not_disturb = bool(value)
        self._publish_settings()

    @property
    def answer(self) -> AnswerPolicy:
        """How calls are answered, as the option of that name."""
        return self._core.standby.policy

    @answer.setter
    def answer(self, policy: AnswerPolicy) -> None:
        self._core.standby.policy = check_answer(policy)
        self._publish_settings()

    @property
    def stats(self) -> Stats:
        core = self._core
        return Stats(
            packets_sent=core.stream.packets,
            packets_received=core.packets_received,
            packets_lost=core.receiver.lost,
            packets_repaired=core.recovery.repaired,
            packets_resent=core.repairs.resender.sent,
            malformed=core.malformed,
            rejected=self._driver.link.rejected,
            audio_dropped=core.talking.transmitter.dropped,
            loss=core.membership.loss,
            jitter=core.membership.incoming.jitter,
            round_trip=core.membership.round_trip,
            playout_delay=core.receiver.delay.margin,
        )

    async def wait_connected(self) -> None:
        """Wait while the session is reconnecting. Raises if it has closed."""
        await self._driver.when(lambda: self.state is not State.RECONNECTING)
        if self.state is State.CLOSED:
            raise self._driver.error or NotConnected("The session is closed. Connect again.")

    async def close(self) -> None:
        """Release the floor and leave, as the end of `async with` does."""
        await self._driver.leave()

    def events(self) -> AsyncIterator[Event]:
        """Yield events until the session closes, from the oldest that nobody has read."""
        return self._driver.events.reader()

    def bursts(self) -> AsyncIterator[Burst]:
        """Yield each burst as it begins, from the oldest that nobody has read."""
        return self._driver.bursts.reader()

    def track(self) -> "MediaStreamTrack":
        """All that we hear as an aiortc track: 48 kHz mono, silent between bursts."""
        from ..audio.track import ListeningTrack

        return ListeningTrack(self.bursts())

    async def say(
        self, source: sources.Source, *, priority: PriorityLike | None = None, whole: bool = False
    ) -> float:
        """Ask for the floor, wait for it, send `source`, release, and return the seconds sent.

        `source` is a path, a binary file, an Audio, a sync or async iterable of Audio (a Burst
        is one), or an aiortc track. The floor is asked for once its first audio is in hand, and
        again after the source has stalled. With `whole`, it is also asked for again after the
        talk limit, a pre-emption or a reconnect.
        """
        level = self._priority(priority)
        return await speech.say(self._driver, self._turns, source, level, whole=whole)

    @contextlib.asynccontextmanager
    async def talk(self, *, priority: PriorityLike | None = None) -> AsyncIterator[Floor]:
        """Hold the floor for the block. Tasks that want it at once take turns, by priority.

        Leaving normally sends the rest of the audio first; an error or cancellation drops it.
        """
        with self._turns.lined_up(self._priority(priority), gives_way=False) as place:
            async with self._turns.take(place) as turn:
                if isinstance(turn.outcome, Denied | Cancelled):
                    raise self._driver.error or refusal(turn.outcome)
                yield Floor(self._driver, turn)
        if turn.failed:
            raise turn.loss(self._driver.leaving)

    def press(self, priority: PriorityLike | None = None) -> asyncio.Future[Outcome]:
        """The button went down: ask for the floor, and keep what `feed` brings from now on.

        Pressing again while queued changes the priority. The result may be ignored, or awaited
        for the Granted, Denied or Cancelled event; cancelling that wait lets go.
        """
        return self._turns.press(self._priority(priority))

    def feed(self, audio: Audio) -> None:
        """Give the microphone's next audio. It is sent only between `press` and `release`."""
        if not isinstance(audio, Audio):
            raise InvalidArgument("feed() takes an Audio. Use Audio(array, rate).")
        if self._core.talking.transmitter.is_open and self._core.talking.transmitter.live:
            self._core.talking.write(audio, self._driver.now())
            self._driver.update()

    def release(self, *, discard: bool = False) -> asyncio.Future[None]:
        """The button came up: send what was captured, or `discard` it, and give up the floor.

        The result may be ignored, or awaited until the server has confirmed. Only `discard` also
        stops a `say` or `talk`.
        """
        self._core.standby.pressed = False
        return self._turns.release(discard=discard)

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
        self._core.talking.request_for(
            self._ssrc_of(user), level, verdicts.append, self._driver.now()
        )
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

    async def dial(self, *targets: str, press: bool = False) -> None:
        """On a SIP session between calls: call a group, a user, or several users.

        With `press`, the button is down until `release`, and the call itself asks for the floor.
        """
        control, standby = self._call_control(), self._core.standby
        standby.pressed = press
        try:
            await control.dial(targets)
            if standby.pressed:
                self.press()
        finally:
            standby.pressed = False

    async def alert(self, user: str, *, text: str = "") -> None:
        """On a SIP session: ask a user to call back."""
        await self._call_control().alert(user, text)

    async def hang_up(self) -> None:
        """On a SIP session: leave the call."""
        await self._call_control().hang_up()

    def _publish_settings(self) -> None:
        if self._signalling is not None:
            self._signalling.settings_changed()

    def _call_control(self) -> CallControl:
        if self._signalling is None:
            raise InvalidArgument("Only SIP sessions have calls and alerts. Use a sip: address.")
        return self._signalling

    def __repr__(self) -> str:
        return f"<Session of {self.me}, {self.state.value}>"

    def _priority(self, priority: PriorityLike | None) -> Priority:
        return as_priority(self._driver.settings.priority if priority is None else priority)

    def _ssrc_of(self, user: Talker | str | int) -> int:
        if isinstance(user, Talker):
            user = (user.uri or "") if user.ssrc is None else user.ssrc
        if isinstance(user, int) and 0 <= user < 2**32:
            return user
        for member in reversed(self.members):
            if member.uri == user and member.ssrc is not None:
                return member.ssrc
        raise InvalidArgument(f"The server has not named {user!r}. Choose one of the members.")
