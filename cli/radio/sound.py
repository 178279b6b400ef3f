"""The radio's microphone and speaker, kept open through unplugging."""

import asyncio
import contextlib
import functools
import itertools
import time
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pocclient import Audio, AudioError, devices

from ..config.settings import AUDIO_SUFFIXES, Values
from ..levels import SILENT, decibels
from .tones import tone

D = TypeVar("D", devices.Microphone, devices.Speaker)

RETRY_SECONDS = 1.0
RESCAN_EVERY = 5
FRAME = 0.02
ECHO_SECONDS = 0.25


class Meter:
    """A level that falls back slowly enough to be read."""

    def __init__(self) -> None:
        self._peak, self._at = SILENT, 0.0

    @property
    def level(self) -> float:
        return max(SILENT, self._peak - 80 * (time.monotonic() - self._at))

    def show(self, audio: Audio) -> None:
        self._peak, self._at = max(self.level, decibels(audio)), time.monotonic()


class Sound:
    """`on_audio` gets what the microphone hears, `on_change` each loss or return of a device."""

    def __init__(self, values: Values) -> None:
        self.on_audio: Callable[[Audio], None] = lambda audio: None
        self.on_change: Callable[[str, bool, str], None] = lambda kind, working, message: None
        self.metering = False
        self._block = min(values["ptime"], 20) / 1000
        self._always_listening: bool = values["mode"] == "vox"
        self.microphone_meter, self.speaker_meter = Meter(), Meter()
        self.microphone: devices.Microphone | None = None
        self.speaker: devices.Speaker | None = None
        self.volume: int = values["volume"]
        self.muted = False
        self.tones: bool = values["tones"]
        self._names: dict[str, str | None] = {k: values[k] for k in ("mic", "speaker")}
        self._file: Audio | None = None
        self._file_player: asyncio.Task[None] | None = None
        self._sounding_until = 0.0
        self._frame_done = asyncio.Event()
        mic = values["mic"]
        if mic and (Path(mic).is_file() or mic.lower().endswith(AUDIO_SUFFIXES)):
            self._file = Audio.from_file(mic)
        self.wants_microphone = self._file is None and (mic or "").lower() != "none"
        self.wants_speaker = (values["speaker"] or "").lower() != "none"
        if self.wants_microphone or self.wants_speaker:
            devices.devices()  # Fails now if PortAudio is missing.

    @property
    def can_talk(self) -> bool:
        return self.microphone is not None or not self.wants_microphone

    @property
    def sounding(self) -> bool:
        """Whether the microphone may be hearing our own speaker."""
        return time.monotonic() < self._sounding_until + ECHO_SECONDS

    @property
    def underruns(self) -> int:
        return sum(device.glitches for device in (self.microphone, self.speaker) if device)

    async def start(self, spawn: Callable[[Coroutine[Any, Any, None]], object]) -> None:
        """Return once each device has been tried. Only one that was asked for by name must open."""
        tried = asyncio.Event()
        if self.wants_speaker:
            spawn(
                self._keep(
                    "speaker", devices.Speaker, self._names["speaker"], self._use_speaker, tried
                )
            )
            await tried.wait()
        tried = asyncio.Event()
        if self.wants_microphone:
            opener = functools.partial(devices.Microphone, block=self._block)
            spawn(self._keep("microphone", opener, self._names["mic"], self._use_microphone, tried))
            await tried.wait()

    async def lull(self) -> None:
        """Return just after a frame, when other work is least likely to make the next one late."""
        self._frame_done.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(2 * FRAME):
                await self._frame_done.wait()

    def play(self, frame: Audio) -> None:
        self._frame_done.set()
        if self.metering:
            self.speaker_meter.show(frame)
        if self.speaker and not self.muted:
            self._sounding_until = max(self._sounding_until, time.monotonic())
            self.speaker.volume = self.volume / 100
            self.speaker.play(frame)

    def overlay(self, sound: Audio | None) -> None:
        if self.speaker:
            self._sounding_until = time.monotonic() + (sound.duration if sound else 0)
            self.speaker.volume = self.volume / 100
            self.speaker.overlay(None if self.muted else sound)

    def signal(self, name: str) -> None:
        if self.tones:
            self.overlay(tone(name))

    def begin_burst(self) -> None:
        """A file as the microphone plays from its start at each press."""
        self.end_burst()
        if self.microphone:
            self.microphone.paused = False
        if self._file:
            self._file_player = asyncio.create_task(self._play_file(self._file))

    def end_burst(self) -> None:
        if self.microphone:
            self.microphone.paused = not (self.metering or self._always_listening)
        if self._file_player:
            self._file_player.cancel()

    def _hear(self, audio: Audio) -> None:
        if self.metering:
            self.microphone_meter.show(audio)
        self.on_audio(audio)
        if not self.sounding:
            self._frame_done.set()

    async def _play_file(self, file: Audio) -> None:
        loop, step = asyncio.get_running_loop(), round(file.rate * FRAME)
        started = loop.time()
        for at in itertools.count(0, step):
            await asyncio.sleep(started + (at + step) / file.rate - loop.time())
            samples = file.samples[at : at + step]
            self._hear(Audio(np.pad(samples, (0, step - len(samples))), file.rate))

    async def _use_microphone(self, microphone: devices.Microphone) -> None:
        self.microphone = microphone
        self.end_burst()
        try:
            async for audio in microphone:
                self._hear(audio)
        finally:
            self.microphone = None

    async def _use_speaker(self, speaker: devices.Speaker) -> None:
        self.speaker = speaker
        try:
            await speaker.watch()
        finally:
            self.speaker = None

    async def _keep(
        self,
        kind: str,
        device_class: Callable[..., D],
        name: str | None,
        use: Callable[[D], Awaitable[None]],
        tried: asyncio.Event,
    ) -> None:
        failures, has_worked = 0, False
        while True:
            # A rescan interrupts the other device, so it is kept for one that was unplugged.
            rescan = has_worked and failures % RESCAN_EVERY == RESCAN_EVERY - 1
            async with contextlib.AsyncExitStack() as opened:
                try:
                    device = await opened.enter_async_context(device_class(name, rescan=rescan))
                    if failures:
                        self.on_change(kind, True, f"The {kind} {device.name!r} is back.")
                    failures, has_worked = 0, True
                    tried.set()
                    await use(device)
                except AudioError as error:
                    if name and not tried.is_set():
                        raise
                    if not failures:
                        self.on_change(kind, False, str(error))
                    failures += 1
                    tried.set()
            await asyncio.sleep(RETRY_SECONDS)
