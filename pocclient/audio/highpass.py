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

_SLICES_A_SECOND = 200
_LEAST_SECONDS = 0.3
_BLOCKS = 60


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
        self._lows: deque[float] = deque(maxlen=_BLOCKS)

    def run(self, samples: Samples, gain: float) -> Wave:
        """`gain` is what will be applied afterwards, to the rumble as well."""
        wave = samples.astype(np.float32)
        self._measure(wave)
        wave -= self._offset
        was_filtering = self._is_filtering
        if self._seconds >= _LEAST_SECONDS:
            self._is_filtering = min(self._lows) * gain > (RUMBLE / 4 if was_filtering else RUMBLE)
        if not (was_filtering or self._is_filtering):
            return wave
        if not was_filtering:
            self._filter.settle(self._offset)
        filtered = self._filter.run(samples)
        if was_filtering == self._is_filtering:
            return filtered
        share = np.linspace(was_filtering, self._is_filtering, len(wave), dtype=np.float32)
        return wave + share * (filtered - wave)

    def _measure(self, wave: Wave) -> None:
        # The means of 5 ms slices hold what is below 100 Hz.
        width = min(len(wave), self._rate // _SLICES_A_SECOND)
        sums = wave[: len(wave) - len(wave) % width].reshape(-1, width).sum(axis=1).tolist()
        seconds = len(wave) / self._rate
        self._seconds += seconds
        mean = sum(sums) / len(sums) / width
        self._offset += (mean - self._offset) * seconds / min(self._seconds, 0.5)
        self._lows.append(math.hypot(*(s / width - self._offset for s in sums)) / len(sums) ** 0.5)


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
