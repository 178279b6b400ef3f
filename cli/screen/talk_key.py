"""From a key, or a voice, to press and release."""

import asyncio
from collections import deque
from typing import Literal

from pocclient import Audio

from ..levels import decibels
from .radio import Radio

Stroke = Literal["press", "repeat", "release", "typed"]
"""A terminal without the kitty protocol says only "typed", again and again while a key is held."""

VOX_ATTACK = 0.03
VOX_PRE_ROLL = 0.2


class TalkKey:
    """Holding or toggling. A key that is still down never keys again after the floor is lost."""

    def __init__(self, radio: Radio) -> None:
        self._radio = radio
        self._toggling = radio.values["mode"] == "toggle"
        self._first: float = radio.values["hold_first"]
        self._repeat: float = radio.values["hold_repeat"]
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


class Vox:
    """Keys while the microphone is loud, and sends the moment before so that no word is cut."""

    def __init__(self, radio: Radio) -> None:
        self._radio = radio
        self._threshold: float = radio.values["vox_threshold"] or -35.0
        self._hang: float = radio.values["vox_hang"]
        self._recent: deque[Audio] = deque()
        self._loud_for = self._quiet_for = 0.0
        self._speaking = False

    def hear(self, audio: Audio) -> None:
        radio = self._radio
        if not radio.channels:
            return
        loud = decibels(audio) >= self._threshold
        self._loud_for = self._loud_for + audio.duration if loud else 0.0
        self._quiet_for = 0.0 if loud else self._quiet_for + audio.duration
        if self._speaking or radio.keyed:
            radio.feed(audio)
            if self._speaking and self._quiet_for >= self._hang:
                self._speaking = False
                radio.release()
        elif radio.sound.sounding:
            self._loud_for = 0.0
            self._recent.clear()
        else:
            self._remember(audio)
            if self._loud_for >= VOX_ATTACK:
                self._speaking = True
                radio.press()
                while self._recent:
                    radio.feed(self._recent.popleft())

    def _remember(self, audio: Audio) -> None:
        self._recent.append(audio)
        while len(self._recent) * audio.duration > VOX_PRE_ROLL:
            self._recent.popleft()
