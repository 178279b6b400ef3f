"""Several groups on one loudspeaker."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Sequence

from .audio.pcm import Audio
from .session.burst import Burst
from .session.inside import is_stale
from .session.session import Session

MAX_FRAMES = 100


class Scanner:
    """Listens to all `sessions`, and yields the live frames of the first that has a talker.

    An earlier session cuts in on a later one, which is picked up again where it then is.
    """

    def __init__(self, sessions: Sequence[Session]) -> None:
        self.missed = 0
        """Frames dropped because the reader began late, or fell two seconds behind."""
        self._bursts = {session: session.bursts() for session in sessions}
        self._active: dict[Session, Burst] = {}
        self._frames: deque[Audio] = deque(maxlen=MAX_FRAMES)
        self._changed = asyncio.Event()

    @property
    def playing(self) -> tuple[Session, Burst] | None:
        """What is being heard."""
        return next(((s, self._active[s]) for s in self._bursts if s in self._active), None)

    async def __aiter__(self) -> AsyncIterator[Audio]:
        """Yield frames until every session has closed."""
        following = asyncio.gather(*map(self._follow, self._bursts))
        following.add_done_callback(lambda _: self._changed.set())
        try:
            while self._frames or not following.done():
                if self._frames:
                    yield self._frames.popleft()
                else:
                    self._changed.clear()
                    await self._changed.wait()
        finally:
            following.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await following

    async def _follow(self, session: Session) -> None:
        async for burst in self._bursts[session]:
            if is_stale(burst, asyncio.get_running_loop().time()):
                self.missed += burst.packets
                continue
            self._active[session] = burst
            try:
                async for frame in burst:
                    if self.playing == (session, burst):
                        self.missed += len(self._frames) == MAX_FRAMES
                        self._frames.append(frame)
                        self._changed.set()
            finally:
                del self._active[session]
