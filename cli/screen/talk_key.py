"""From the talk key to press and release."""

import asyncio
from typing import Literal

from pocclient.radio import Radio

from ..config.settings import Settings

Stroke = Literal["press", "repeat", "release", "typed"]
"""A terminal without the kitty protocol says only "typed", again and again while a key is held."""


class TalkKey:
    """Holding or toggling. A key that is still down never keys again after the floor is lost."""

    def __init__(self, radio: Radio, settings: Settings) -> None:
        self._radio = radio
        self._toggling = settings.mode == "toggle"
        self._first, self._repeat = settings.hold_first, settings.hold_repeat
        self._strokes = 0
        self._down = False
        self._timer: asyncio.TimerHandle | None = None

    def stroke(self, kind: Stroke) -> None:
        if kind == "press":
            self._went_down()
        elif kind == "release":
            self._came_up()
        elif kind == "typed":
            self._strokes += 1
            if self._strokes == 1:
                self._went_down()
            self._wait(self._first if self._strokes == 1 else self._repeat)

    def let_go(self) -> None:
        """We will not see the key come up, as when the window loses the focus."""
        self._down = False
        self._radio.release()

    def _wait(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._repeats_stopped)

    def _repeats_stopped(self) -> None:
        strokes, self._strokes = self._strokes, 0
        self._came_up()
        if self._toggling and strokes == 2:
            # Auto-repeat never stops at one repeat, so that was a second tap. In doubt, unkey.
            self._radio.release()

    def _went_down(self) -> None:
        self._down = True
        if self._toggling:
            self._radio.toggle()
        else:
            self._radio.press()

    def _came_up(self) -> None:
        if self._down and not self._toggling:
            self._radio.release()
        self._down = False
