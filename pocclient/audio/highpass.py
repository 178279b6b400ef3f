"""Taking out what lies below a voice: an offset, mains hum, wind and the rumble of engines."""

import cmath
import math
from collections import deque

import numpy as np

from .resample import Samples
from .speech import Wave

CUTOFF = 100.0
RUMBLE = 330.0
"""An RMS level of -40 dBFS, below the cutoff. Less is hidden by the speech."""

_HARMLESS_OFFSET = 50.0
_SLICES_A_SECOND = 200
_LEAST_SECONDS = 0.3
_BATCH = 0.1
_BATCHES = 40
"""Rumble must last through all of them, as a deep voice never does."""


class HighPass:
    """Always removes an offset, but filters only while there is rumble to remove.

    Any filter without delay shifts the lowest harmonics of a voice, which costs clean speech 0.1
    to 0.5 PESQ. Blocks may have up to `size` samples.
    """

    def __init__(self, rate: int, size: int) -> None:
        self._rate = rate
        self._filter = _Butterworth(rate, size)
        self._is_filtering = False
        self._offset = self._seconds = 0.0
        self._removed: float | None = None
        self._lows: deque[float] = deque(maxlen=_BATCHES)
        self._unmeasured = bytearray()

    def run(self, samples: Samples, gain: float) -> Wave:
        """`gain` is what will be applied afterwards, to the rumble as well."""
        wave = samples.astype(np.float32)
        was_filtering = self._is_filtering
        self._unmeasured += samples.tobytes()
        if not self._seconds or len(self._unmeasured) >= 2 * _BATCH * self._rate:
            self._measure()
            bearable = RUMBLE / 4 if was_filtering else RUMBLE
            self._is_filtering = (
                self._seconds > _LEAST_SECONDS and min(self._lows, default=0) * gain > bearable
            )
        self._remove_offset(wave, gain)
        if not (was_filtering or self._is_filtering):
            return wave
        if not was_filtering:
            self._filter.settle(self._offset)
        filtered = self._filter.run(samples)
        if was_filtering == self._is_filtering:
            return filtered
        share = np.linspace(was_filtering, self._is_filtering, len(wave), dtype=np.float32)
        return wave + share * (filtered - wave)

    def _remove_offset(self, wave: Wave, gain: float) -> None:
        if self._removed is None:
            self._removed = self._offset
        if abs(self._offset - self._removed) * gain > _HARMLESS_OFFSET:
            wave -= np.linspace(self._removed, self._offset, len(wave), dtype=np.float32)
            self._removed = self._offset
        else:
            wave -= self._removed

    def _measure(self) -> None:
        wave, self._unmeasured = np.frombuffer(self._unmeasured, np.int16), bytearray()
        seconds = len(wave) / self._rate
        self._seconds += seconds
        self._offset += (float(wave.mean()) - self._offset) * seconds / min(self._seconds, 0.5)
        # The steps between the means of 5 ms slices hold what lies from 25 to 130 Hz.
        width = self._rate // _SLICES_A_SECOND
        means = wave[: len(wave) - len(wave) % width].reshape(-1, width).mean(axis=1)
        if len(means) > 1:
            self._lows.append(float(np.diff(means).std()) / math.sqrt(2))


class _Butterworth:
    """Second order, as one complex pole, whose recursion is a cumulative sum that numpy can do."""

    def __init__(self, rate: int, size: int) -> None:
        s = cmath.rect(math.tan(math.pi * CUTOFF / rate), 0.75 * math.pi)
        self._pole = pole = (1 + s) / (1 - s)
        scale = abs(1 + pole) ** 2 / 4
        residue = scale * (pole - 1) ** 2 / (pole * (pole - pole.conjugate()))
        powers = pole ** np.arange(1, size + 1)
        self._direct = scale / abs(pole) ** 2
        self._undo, self._powers, self._out = 1 / powers, powers, 2 * residue * powers
        self._state = 0j

    def settle(self, offset: float) -> None:
        """Start as if the offset had always been there, or the first block would thump."""
        self._state = offset / (1 - self._pole)

    def run(self, samples: Samples) -> Wave:
        count = len(samples)
        sums = (samples * self._undo[:count]).cumsum()
        sums += self._state
        self._state = sums[-1] * self._powers[count - 1]
        sums *= self._out[:count]
        wave: Wave = (sums.real + self._direct * samples).astype(np.float32)
        return wave
