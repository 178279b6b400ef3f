"""The radio's microphone and speaker: found when they appear, and kept through unplugging."""

import asyncio
import contextlib
import functools
import itertools
import math
import os
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..audio import portaudio
from ..audio.pcm import Audio
from ..audio.tones import tone
from ..devices import Microphone, Speaker
from ..devices.endpoint import SILENT, decibels
from ..errors import AudioError
from .events import DeviceChanged
from .options import SoundSettings

D = TypeVar("D", Microphone, Speaker)

AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".m4a")
FRAME = 0.02
RETRY_SECONDS = 1.0
RESCAN_SECONDS = 2.0, 30.0
"""The first wait and the longest. Only a rescan that interrupts the other device backs off."""
ECHO_SECONDS = 0.25


class Sound:
    """`on_audio` gets what the microphone hears, `on_change` each loss or return of a device."""

    def __init__(self, settings: SoundSettings, block: float) -> None:
        self.on_audio: Callable[[Audio], None] = lambda audio: None
        self.on_change: Callable[[DeviceChanged], None] = lambda change: None
        self.microphone: Microphone | None = None
        self.speaker: Speaker | None = None
        self.volume, self.tones, self.muted = settings.volume, settings.tones, False
        self._mic = mic = os.fspath(settings.mic) if settings.mic else None
        self._speaker_name = settings.speaker
        self._is_file = bool(mic and (os.path.isfile(mic) or mic.lower().endswith(AUDIO_SUFFIXES)))
        self.wants_microphone = not self._is_file and (mic or "").lower() != "none"
        self._wants_speaker = (settings.speaker or "").lower() != "none"
        self._block = block
        self._always_listening = settings.mode == "vox"
        self._file: Audio | None = None
        self._file_player: asyncio.Task[None] | None = None
        self._file_frame: Audio | None = None
        self._speech_until = self._overlay_until = -math.inf
        self._past_glitches = 0

    @property
    def can_talk(self) -> bool:
        return self.microphone is not None or not self.wants_microphone

    @property
    def sounding(self) -> bool:
        """Whether the microphone may be hearing our own speaker."""
        return _now() < max(self._speech_until, self._overlay_until) + ECHO_SECONDS

    @property
    def underruns(self) -> int:
        devices = self.microphone, self.speaker
        return self._past_glitches + sum(device.glitches for device in devices if device)

    @property
    def microphone_level(self) -> float:
        if self._file_frame:
            return decibels(self._file_frame.samples)
        return self.microphone.level if self.microphone else SILENT

    @property
    def speaker_level(self) -> float:
        return self.speaker.level if self.speaker else SILENT

    async def start(self, spawn: Callable[[Coroutine[Any, Any, None]], object], wait: bool) -> None:
        """Return once each device has been tried. Without `wait`, one that was named must open."""
        if self._mic and self._is_file:
            self._file = Audio.from_file(Path(self._mic).expanduser())
        if self.wants_microphone or self._wants_speaker:
            portaudio.require()
        if self._wants_speaker:
            tried, name = asyncio.Event(), self._speaker_name
            spawn(self._keep("speaker", Speaker, name, self._use_speaker, tried, wait))
            await tried.wait()
        if self.wants_microphone:
            tried, opener = asyncio.Event(), functools.partial(Microphone, block=self._block)
            spawn(self._keep("microphone", opener, self._mic, self._use_microphone, tried, wait))
            await tried.wait()

    def play(self, frame: Audio, percent: int) -> None:
        if self.speaker and not self.muted:
            self._speech_until = _now() + frame.duration
            self.speaker.volume = self.volume * percent / 10_000
            self.speaker.play(frame)

    def overlay(self, sound: Audio | None, percent: int = 100) -> None:
        if self.speaker:
            sound = None if self.muted else sound
            self._overlay_until = _now() + (sound.duration if sound else 0)
            self.speaker.volume = self.volume * percent / 10_000
            self.speaker.overlay(sound)

    def signal(self, name: str) -> None:
        if self.tones:
            self.overlay(tone(name))

    def begin_burst(self) -> None:
        """A file as the microphone plays from its start at each press."""
        self.end_burst()
        if self.microphone:
            self.microphone.paused = self.microphone.interruptible = False
        if self._file:
            self._file_player = asyncio.create_task(self._play_file(self._file))

    def end_burst(self) -> None:
        if self.microphone:
            self.microphone.paused, self.microphone.interruptible = not self._always_listening, True
        if self._file_player:
            self._file_player.cancel()
        self._file_frame = None

    async def _play_file(self, file: Audio) -> None:
        started, step = _now(), round(file.rate * FRAME)
        for at in itertools.count(0, step):
            await asyncio.sleep(started + (at + step) / file.rate - _now())
            samples = file.samples[at : at + step]
            self._file_frame = Audio(np.pad(samples, (0, step - len(samples))), file.rate)
            self.on_audio(self._file_frame)

    async def _use_microphone(self, microphone: Microphone) -> None:
        self.microphone = microphone
        self.end_burst()
        try:
            await microphone.deliver(self.on_audio)
        finally:
            self.microphone = None
            self._past_glitches += microphone.glitches

    async def _use_speaker(self, speaker: Speaker) -> None:
        self.speaker = speaker
        try:
            await speaker.watch()
        finally:
            self.speaker = None
            self._past_glitches += speaker.glitches

    async def _keep(
        self,
        kind: str,
        device_class: Callable[..., D],
        name: str | None,
        use: Callable[[D], Awaitable[None]],
        tried: asyncio.Event,
        wait: bool,
    ) -> None:
        is_missing, rescan_at, patience = False, math.inf, RESCAN_SECONDS[0]
        while True:
            if rescan := _now() >= rescan_at:
                patience = min(2 * patience, RESCAN_SECONDS[portaudio.is_in_use()])
                rescan_at = _now() + patience
            async with contextlib.AsyncExitStack() as opened:
                try:
                    device = await opened.enter_async_context(device_class(name, rescan=rescan))
                    if is_missing:
                        message = f"The {kind} {device.name!r} is back."
                        self.on_change(DeviceChanged(kind, True, message))
                    is_missing = False
                    tried.set()
                    await use(device)
                except AudioError as error:
                    if name and not wait and not tried.is_set():
                        raise
                    if not is_missing:
                        is_missing, patience = True, RESCAN_SECONDS[0]
                        rescan_at = _now() + patience
                        self.on_change(DeviceChanged(kind, False, str(error)))
                    tried.set()
            await asyncio.sleep(RETRY_SECONDS)


def _now() -> float:
    return asyncio.get_running_loop().time()
