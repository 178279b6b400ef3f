"""A source's audio, kept for as long as it may have to be said again."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable
from typing import Self

from ..audio import sources
from ..audio.pcm import Audio

KEPT_SECONDS = 40.0


class Script:
    """Reads `source` in a task of its own, up to `read_ahead` seconds, and calls `on_change`."""

    def __init__(
        self, source: sources.Source, read_ahead: float, on_change: Callable[[], None]
    ) -> None:
        self.position = 0.0
        """Where in the source `take` goes on, in seconds."""
        self._source, self._read_ahead, self._on_change = source, read_ahead, on_change
        self._taken: deque[tuple[float, Audio]] = deque()
        self._unsaid: deque[Audio] = deque()
        self._read_to = 0.0
        self._wanted = asyncio.Event()

    async def __aenter__(self) -> Self:
        self._reading = asyncio.create_task(self._read())
        self._reading.add_done_callback(lambda _: self._on_change())
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._reading.cancel():
            await asyncio.wait([self._reading])
        if not self._reading.cancelled():
            self._reading.exception()

    @property
    def stalled(self) -> bool:
        return not self._unsaid and not self._reading.done()

    def is_finished(self) -> bool:
        """Raises what the source raised, once all that it gave before has been taken."""
        if self._unsaid or not self._reading.done():
            return False
        self._reading.result()
        return True

    def ends_within(self, seconds: float) -> bool:
        return self._reading.done() and self._read_to - self.position <= seconds

    def take(self, seconds: float) -> Audio:
        """Up to `seconds` of audio. There must be some."""
        piece, rest = _split(self._unsaid.popleft(), seconds)
        if len(rest):
            self._unsaid.appendleft(rest)
        # A copy, since the source may reuse its buffer for the next piece.
        self._taken.append((self.position, Audio(piece.samples.copy(), piece.rate)))
        self.position += piece.duration
        while self._taken[0][0] < self.position - KEPT_SECONDS:
            self._taken.popleft()
        if not self._has_enough():
            self._wanted.set()
        return piece

    def rewind(self, position: float) -> None:
        while self._taken and self.position > position:
            self.position, piece = self._taken.pop()
            said, unsaid = _split(piece, max(0.0, position - self.position))
            if len(unsaid):
                self._unsaid.appendleft(unsaid)
            if len(said):
                self._taken.append((self.position, said))
                self.position += said.duration
                return

    def _has_enough(self) -> bool:
        return bool(self._unsaid) and self._read_to - self.position > self._read_ahead

    async def _read(self) -> None:
        async with contextlib.aclosing(sources.stream(self._source)) as pieces:
            async for piece in pieces:
                shared = self._read_ahead and not isinstance(self._source, Audio)
                self._unsaid.append(Audio(piece.samples.copy(), piece.rate) if shared else piece)
                self._read_to += piece.duration
                self._on_change()
                while self._has_enough():
                    self._wanted.clear()
                    await self._wanted.wait()


def _split(audio: Audio, seconds: float) -> tuple[Audio, Audio]:
    at = round(seconds * audio.rate)
    return Audio(audio.samples[:at], audio.rate), Audio(audio.samples[at:], audio.rate)
