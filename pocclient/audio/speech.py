"""Telling speech from noise, 20 ms at a time."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

FRAME = 0.02
SILENT = -96.0

Wave = NDArray[np.float32]

_RATE = 16000
_SIZE = round(FRAME * _RATE)
_FLOOR_FRAMES = 60
"""Speech dips to the noise between words more often than this; an engine never does."""
_ABOVE_FLOOR = 6.0
_FAINTEST = -72.0
_SURE = 0.7


@dataclass(slots=True)
class Frame:
    level: float
    """In dBFS, without any offset."""
    rise: float
    """How many dB it stands above the recent noise, where speech has its energy."""
    is_speech: bool


class SpeechDetector:
    """A frame is speech if it sounds like a voice, and stands out from the recent noise.

    The first is judged by the neural detector in WebRTC's gain control. Its plain VoiceDetector
    takes any noise that has just begun for speech, and a hum for ever after.
    """

    def __init__(self, rate: int) -> None:
        from pywebrtc_audio import GainController

        self.rate = rate
        self.frame_size = round(FRAME * rate)
        self._network = GainController(_RATE)
        # Averaging stands in for a resampler: it costs less, and nobody listens to the result.
        self._edges = np.arange(_SIZE) * self.frame_size // _SIZE
        widths = np.diff(self._edges, append=self.frame_size).clip(1)
        self._scale = (1 / widths / 32768).astype(np.float32)
        self._held: list[Wave] = []
        self._count = 0
        self._recent: deque[float] = deque(maxlen=_FLOOR_FRAMES)

    def hear(self, samples: Wave, batch: int = 1) -> list[Frame]:
        """Judge the frames that `samples`, on the 16-bit scale, complete.

        Nothing is judged until there are `batch` of them. On live audio most of the cost is in
        warming the caches, so several frames at once cost little more than one.
        """
        self._held.append(samples)
        self._count += len(samples)
        size = self.frame_size
        if self._count < batch * size:
            return []
        samples = np.concatenate(self._held)
        whole = self._count - self._count % size
        self._held, self._count = [samples[whole:]], self._count - whole
        return [self._judge(samples[at : at + size]) for at in range(0, whole, size)]

    def forget(self) -> None:
        """Drop what has not been judged yet."""
        self._held, self._count = [], 0

    def _judge(self, samples: Wave) -> Frame:
        frame = np.add.reduceat(samples, self._edges) * self._scale
        self._network.process(frame)
        power = float(frame.dot(frame)) / _SIZE - (float(frame.sum()) / _SIZE) ** 2
        # The difference over a quarter of a millisecond favours 500 to 3500 Hz, over hum and wind.
        middle = frame[4:] - frame[:-4]
        strength = _decibels(float(middle.dot(middle)) / _SIZE)
        self._recent.append(strength)
        level, rise = _decibels(power), strength - min(self._recent)
        is_voice = self._network.speech_probability >= _SURE
        return Frame(level, rise, is_voice and rise >= _ABOVE_FLOOR and level >= _FAINTEST)


def _decibels(power: float) -> float:
    return 10 * math.log10(max(power, 10 ** (SILENT / 10)))
