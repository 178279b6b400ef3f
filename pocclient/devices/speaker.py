"""A speaker."""

import threading
import time

import numpy as np

from ..audio.pcm import Audio
from ..audio.resample import NO_SAMPLES, Resampler, Samples
from .endpoint import LOOK_AGAIN, SILENT, Endpoint, decibels
from .speaker_queue import SpeakerQueue

_PERIOD = 0.010
_CUSHION = 0.014
"""A sound server takes a period at a time; the rest lets a frame be a little late."""


class Speaker(Endpoint):
    """`async with Speaker() as speaker: speaker.play(frame)`. Arguments as for Microphone.

    A plain `with` works too, and waits at its end until all has been heard. No method blocks but
    `drain`, and all are safe from any thread.
    """

    def __init__(self, device: str | None = None, *, rescan: bool = False) -> None:
        super().__init__("speaker", device, rescan, _PERIOD)
        self.volume = 1.0
        self._lock = threading.Lock()
        self._queue = SpeakerQueue(self._stream.rate, _CUSHION, _CUSHION)
        self._resampler = Resampler(self._stream.rate)
        self._latest = NO_SAMPLES

    @property
    def glitches(self) -> int:
        """How often the sound was interrupted because we or the system were late."""
        return self._queue.gaps

    @property
    def level(self) -> float:
        """The loudness at this moment in dBFS."""
        return decibels(self._latest) if time.monotonic() < self._queue.dry_at else SILENT

    def play(self, frame: Audio) -> None:
        """Queue the next frame of a live stream, such as a Burst. Give each when it is due."""
        with self._lock:
            samples = self._resampler.convert(frame.samples, frame.rate)
            self._queue.add(self._at_volume(samples), time.monotonic())
        self._bell.ring()

    def overlay(self, sound: Audio | None) -> None:
        """Mix a whole sound, such as a tone, over the stream. It replaces the last; None stops."""
        samples = NO_SAMPLES if sound is None else sound.resample(self._queue.rate).samples
        samples = self._at_volume(samples)
        with self._lock:
            self._queue.overlay(samples)
        self._bell.ring()

    def drain(self) -> None:
        """Block until all has been heard. Raises AudioError if the device vanishes."""
        while not self._queue.is_empty:
            self._check()
            time.sleep(_PERIOD)
        time.sleep(2 * self._stream.latency + _CUSHION)

    def __exit__(self, *exception: object) -> None:
        try:
            if exception[0] is None:
                self.drain()
        finally:
            super().__exit__()

    def _prepare(self) -> None:
        stream = self._stream
        # Only of a sound server do we know how little it needs. Other cards are kept full.
        cushion = _CUSHION if stream.is_sound_server else stream.latency + _CUSHION
        with self._lock:
            self._queue = SpeakerQueue(stream.rate, cushion, stream.latency)
            self._resampler = Resampler(stream.rate)

    def _at_volume(self, samples: Samples) -> Samples:
        if self.volume == 1:
            return samples
        return (samples * self.volume).clip(-32768, 32767).astype(np.int16)

    def _step(self) -> None:
        stream, queue = self._stream, self._queue
        with self._lock:
            now = time.monotonic()
            # A card that is left with nothing may doze, and miss the start of the next word.
            block = queue.take(now, or_silence=not stream.is_sound_server)
        if block is None:
            playing_for = queue.dry_at - now
            if not self._bell.wait(playing_for if playing_for > 0 else LOOK_AGAIN):
                stream.available()  # Fails if the device is gone.
            return
        self._latest = block
        frames = block if stream.channels == 1 else block.repeat(stream.channels)
        ran_dry = stream.write(frames.tobytes())
        had_to_wait = time.monotonic() - now > _PERIOD / 4
        is_full = had_to_wait and stream.available() < _PERIOD * stream.rate
        with self._lock:
            queue.written(time.monotonic(), ran_dry=ran_dry, is_full=is_full)

    def _is_busy(self) -> bool:
        return not self._queue.is_empty or time.monotonic() < self._queue.stream_ends_at + 1
