"""A visitor's talk button, whose press and release travel apart from the sound.

The page opens its microphone at the press and closes it at the release, so what it sends is
digital silence, the visitor's words, and silence again. The messages only say that there is a
turn, and how long it lasts. Where it begins is read from the sound itself.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from .. import Audio, Session, State, events
from ..radio import VoiceProcessor

PATIENCE = 1.0
"""The floor is released after this long without word from the page."""
MAX_EARLY = 1.0
"""Sound may overtake its press by this much, as when TCP must send the press again."""
MAX_LATE = 0.7
"""The release waits this long at most for the sound that it overtook."""
MARGIN = 0.04
SILENCE = 3
"""The peak of a closed microphone, once it has been through Opus."""


class Keying:
    """`on_end` gets the number of each press that ended while the page may think it held."""

    def __init__(
        self, session: Session, voice: VoiceProcessor, on_end: Callable[[int], None]
    ) -> None:
        self._session, self._voice, self._on_end = session, voice, on_end
        self._loop = asyncio.get_running_loop()
        self._early: deque[tuple[float, Audio]] = deque(maxlen=round(MAX_EARLY / 0.01))
        self._leftover = False
        """The sound that is arriving belongs to a turn that is over."""
        self._leftover_until = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._outcome: asyncio.Future[events.Granted | events.Denied | events.Cancelled] | None
        self._outcome = None
        self._number = 0
        self._pressed_at = self._keyed_at = 0.0
        """By the page's clock, and by ours."""
        self._length: float | None = None
        """From press to release, once there has been one."""
        self._heard: float | None = None
        """Seconds since the turn's first sound, once there has been one."""

    @property
    def is_keyed(self) -> bool:
        return self._outcome is not None

    def press(self, number: int, at: float) -> None:
        self._number, self._length = number, None
        self._wait(PATIENCE)
        if self.is_keyed:
            return  # Pressed again before the last words were in: the turn goes on.
        self._pressed_at, self._keyed_at, self._heard = at, self._loop.time(), None
        self._outcome = self._session.press()
        self._voice.restart()
        since = self._loop.time() - MAX_EARLY
        early = [audio for arrived, audio in self._early if arrived >= since]
        self._early.clear()
        for audio in early:
            self.hear(audio)

    def hold(self) -> None:
        if self.is_keyed and self._length is None:
            self._wait(PATIENCE)

    def release(self, at: float) -> None:
        if self.is_keyed and self._length is None:
            self._length = at - self._pressed_at + MARGIN
            self._wait(MAX_LATE)
            if self._session.state is State.QUEUED:
                self.let_go()

    def hear(self, audio: Audio) -> None:
        """Take the next of the page's sound."""
        silent = not len(audio) or max(audio.samples.max(), -int(audio.samples.min())) <= SILENCE
        expected = not self.is_keyed and self._loop.time() < self._leftover_until
        self._leftover = (self._leftover or expected) and not silent
        if self.is_keyed:
            self._send(audio, silent)
        elif not self._leftover:
            self._keep(audio, silent)

    def observe(self, event: events.Event) -> None:
        """A turn that the server ended needs a new press, however long the button is held."""
        if self._outcome is None or not self._outcome.done():
            return  # The event is about an earlier turn.
        ended = isinstance(event, events.Released | events.Revoked)
        if ended or not self._is_granted():
            self.let_go()

    def let_go(self) -> None:
        """End the turn now, though some of its sound may still be on the way."""
        if self.is_keyed:
            self._leftover = self._heard is not None
            self._leftover_until = self._loop.time() + MAX_LATE
            self._end()

    def _keep(self, audio: Audio, silent: bool) -> None:
        now = self._loop.time()
        while self._early and self._early[0][0] < now - MAX_EARLY:
            self._early.popleft()
        if self._early or not silent:
            self._early.append((now, audio))

    def _send(self, audio: Audio, silent: bool) -> None:
        if self._heard is None and silent:
            # At first this is from before the press. Later it is a microphone that gates noise.
            if self._loop.time() > self._keyed_at + MAX_LATE:
                self._session.feed(audio)
            return
        self._session.feed(self._voice.process(audio))
        if self._leftover:
            return  # It may run on into this turn's words, but cannot say where those begin.
        self._heard = (self._heard or 0.0) + audio.duration
        if self._length is not None and self._heard >= self._length:
            self._leftover = not silent
            self._end()

    def _end(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._outcome = None
        self._session.release()
        self._on_end(self._number)

    def _is_granted(self) -> bool:
        outcome = self._outcome
        return bool(outcome and outcome.done() and isinstance(outcome.result(), events.Granted))

    def _wait(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later(seconds, self.let_go)
