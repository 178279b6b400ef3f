"""What the speaker plays: live speech from the first channel that has any, and then late bursts."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass

from ..errors import PocError
from ..model import Talker
from ..session.burst import Burst
from .sound import FRAME, Sound
from .status import BurstStatus
from .tuning import Tuned
from .volumes import TalkerVolumes

HISTORY = 20
MAX_LATE = 64
SETTLE = 0.6
"""A late burst waits for this much quiet, since somebody may be about to answer."""
REWIND = 0.5
"""A late burst that was interrupted is taken up again this much earlier."""


@dataclass(eq=False)
class Entry:
    channel: Tuned
    burst: Burst
    final: BurstStatus | None = None

    def status(self) -> BurstStatus:
        return self.final or self.status_now()

    def status_now(self) -> BurstStatus:
        """One that is over may still be playing, and catching up."""
        return BurstStatus.of(self.burst, self.channel.label, is_over=self.final is not None)


class Player:
    """`on_change` is called when speech starts or stops playing."""

    def __init__(
        self,
        channels: Sequence[Tuned],
        sound: Sound,
        volumes: TalkerVolumes,
        is_keyed: Callable[[], bool],
        on_change: Callable[[], None],
    ) -> None:
        self.history: deque[Entry] = deque(maxlen=HISTORY)
        self.playing: Entry | None = None
        self._channels, self._sound, self._volumes = channels, sound, volumes
        self._is_keyed, self._on_change = is_keyed, on_change
        self._live: dict[Tuned, Entry] = {}
        self._late: deque[Entry] = deque(maxlen=MAX_LATE)
        self._late_playing: Entry | None = None
        self._late_came = asyncio.Event()

    @property
    def waiting(self) -> int:
        return sum(entry is not self.playing for entry in self._late)

    @property
    def someone_talks(self) -> bool:
        """Live, whether or not their first word has come."""
        return bool(self._live) or any(c.joined and c.joined.talker for c in self._channels)

    async def follow(self, channel: Tuned, bursts: AsyncIterator[Burst]) -> None:
        """Play a channel's bursts in turn, so that one that is behind ends before the next."""
        async with asyncio.TaskGroup() as tasks:
            with contextlib.suppress(PocError):  # The channel's events tell of it.
                async for burst in bursts:
                    entry = Entry(channel, burst)
                    self.history.appendleft(entry)
                    tasks.create_task(_finish(entry))
                    if burst.late:
                        self._late.append(entry)
                        self._late_came.set()
                    else:
                        await self._play_live(entry)

    async def play_late(self) -> None:
        while True:
            await self._late_came.wait()
            self._late_came.clear()
            while self._late:
                entry = self._late[0]
                await self._play_late(entry)
                with contextlib.suppress(ValueError):
                    self._late.remove(entry)

    async def replay(self, back: int) -> Talker | None:
        if not 0 <= back < len(self.history) or self._is_keyed():
            return None
        burst = self.history[back].burst
        audio = await burst.audio()
        if not self._is_keyed():
            self._sound.overlay(audio, self._volumes.of(burst.talker))
        return burst.talker

    def stop(self) -> None:
        """End a replay or a tone, and skip the late burst that is playing."""
        self._sound.overlay(None)
        if self._late_playing in self._late:
            self._late.popleft()

    async def _play_live(self, entry: Entry) -> None:
        self._live[entry.channel] = entry
        self._choose()
        try:
            async for frame in entry.burst:
                if self.playing is entry:
                    self._sound.play(frame, self._volumes.of(entry.burst.talker))
        finally:
            del self._live[entry.channel]
            self._choose()
        if self.playing is None and not self._is_keyed():
            self._sound.signal("end of burst")

    async def _play_late(self, entry: Entry) -> None:
        loop, audio, at = asyncio.get_running_loop(), await entry.burst.audio(), 0.0
        while at < audio.duration and entry in self._late:
            await self._quiet()
            self._sound.signal("missed")
            self._late_playing, due = entry, loop.time() + 0.25
            self._choose()
            while at < audio.duration and entry in self._late:
                await asyncio.sleep(due - loop.time())
                if self._is_wanted_live():
                    at = max(0.0, at - REWIND)
                    break
                self._sound.play(audio[at : at + FRAME], self._volumes.of(entry.burst.talker))
                at, due = at + FRAME, due + FRAME
            self._late_playing = None
            self._choose()

    async def _quiet(self) -> None:
        quiet_for = 0.0
        while quiet_for < SETTLE:
            await asyncio.sleep(SETTLE / 6)
            quiet_for = 0.0 if self._is_wanted_live() else quiet_for + SETTLE / 6

    def _is_wanted_live(self) -> bool:
        return self.someone_talks or self._is_keyed()

    def _choose(self) -> None:
        live = (self._live[channel] for channel in self._channels if channel in self._live)
        self.playing = next(live, self._late_playing)
        self._on_change()


async def _finish(entry: Entry) -> None:
    await entry.burst.ended()
    entry.final = BurstStatus.of(entry.burst, entry.channel.label, is_over=True)
