"""What a visitor hears: each burst in its turn, and recent ones again when asked."""

import asyncio
import itertools
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable
from dataclasses import dataclass

from .. import Audio, Burst, Session, State
from .rtc import FRAME, Earpiece

MAX_RECENT = 20
MAX_RECENT_SECONDS = 300.0
LEAD = 0.06
"""How far ahead of real time frames that are already in hand may be sent."""


@dataclass(frozen=True)
class Recent:
    number: int
    burst: Burst


class Playback:
    """`earpiece` is None while the page is out of reach."""

    def __init__(self, session: Session, on_change: Callable[[], None]) -> None:
        self.earpiece: Earpiece | None = None
        self.recent: deque[Recent] = deque(maxlen=MAX_RECENT)
        self.live: Recent | None = None
        self.replaying: Recent | None = None
        self._session, self._on_change = session, on_change
        self._replay_wanted = asyncio.Event()

    def replay(self, number: int) -> None:
        """Start a replay, or stop one if `number` names no burst. Live speech comes first."""
        found = next((each for each in self.recent if each.number == number), None)
        self.replaying = None if self.live else found
        self._replay_wanted.set()
        self._on_change()

    async def play_bursts(self) -> None:
        numbers = itertools.count(1)
        async for burst in self._session.bursts():
            # A burst from earlier would sound into the open microphone.
            while burst.late and self._session.state is State.HAS_PERMISSION:
                await asyncio.sleep(0.1)
            self.live = heard = Recent(next(numbers), burst)
            self.replaying = None
            self._on_change()
            async for frame in _paced(burst):
                if self.earpiece:
                    self.earpiece.play(frame)
            self._remember(heard)
            self.live = None
            self._rest()

    async def play_replays(self) -> None:
        while await self._replay_wanted.wait():
            self._replay_wanted.clear()
            if (wanted := self.replaying) is None:
                continue
            async for frame in _paced(_frames(await wanted.burst.audio())):
                if self._replay_wanted.is_set() or self.replaying is None or not self.earpiece:
                    break
                self.earpiece.play(frame)
            if not self._replay_wanted.is_set():
                self.replaying = None
            if self.live is None:
                self._rest()

    def _remember(self, heard: Recent) -> None:
        recent = self.recent
        recent.append(heard)
        while recent[0] is not heard and sum(r.burst.duration for r in recent) > MAX_RECENT_SECONDS:
            recent.popleft()

    def _rest(self) -> None:
        if self.earpiece:
            self.earpiece.rest()
        self._on_change()


async def _frames(audio: Audio) -> AsyncIterator[Audio]:
    step = round(FRAME * audio.rate)
    for start in range(0, len(audio), step):
        yield Audio(audio.samples[start : start + step], audio.rate)


async def _paced(frames: AsyncIterable[Audio]) -> AsyncIterator[Audio]:
    """Live frames pass at once. Those that are overdue come no faster than they are heard."""
    clock = asyncio.get_running_loop().time
    due = 0.0
    async for frame in frames:
        if (ahead := due - clock()) > LEAD:
            await asyncio.sleep(ahead - LEAD)
        due = max(due, clock()) + frame.duration
        yield frame
