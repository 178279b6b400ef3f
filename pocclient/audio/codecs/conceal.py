"""Loss concealment for codecs that bring none: repeat the last pitch period, and fade."""

import numpy as np

from ..resample import Samples

SHORTEST_PERIOD = 0.0025
LONGEST_PERIOD = 0.015
FULL_LEVEL = 0.010
SILENT_AFTER = 0.070
BLEND = 0.004


class Concealer:
    """Sees all decoded audio, and stands in for what is missing."""

    def __init__(self, rate: int) -> None:
        self._rate = rate
        # As bytes, which are quicker to join, and this is done for every frame.
        self._history = bytes(2 * round(2 * LONGEST_PERIOD * rate))
        self._period: Samples | None = None
        self._made = 0

    def heard(self, samples: Samples) -> Samples:
        """Return `samples`, blended in if they follow a concealment."""
        if self._period is not None:
            count = min(len(samples), round(BLEND * self._rate))
            ramp = np.linspace(0, 1, count, endpoint=False)
            samples = samples.copy()
            samples[:count] = ramp * samples[:count] + (1 - ramp) * self.conceal(count)
            self._period = None
        self._history = (self._history + samples.tobytes())[-len(self._history) :]
        return samples

    def forget(self) -> bool:
        """Go on as if nothing had been made up."""
        self._period = None
        return True

    def conceal(self, count: int) -> Samples:
        if self._period is None:
            self._period, self._made = self._last_period(), 0
        index = np.arange(self._made, self._made + count)
        self._made += count
        gain = np.interp(index / self._rate, [FULL_LEVEL, SILENT_AFTER], [1, 0])
        made: Samples = (self._period[index % len(self._period)] * gain).astype(np.int16)
        return made

    def _last_period(self) -> Samples:
        samples = np.frombuffer(self._history, np.int16)
        history = samples.astype(float)
        window = len(history) // 2
        match = np.correlate(history, history[-window:])
        energy = np.convolve(history**2, np.ones(window), "valid")
        by_lag = (match / np.sqrt(energy + 1))[::-1]
        shortest = round(SHORTEST_PERIOD * self._rate)
        return samples[-(shortest + int(by_lag[shortest:].argmax())) :]
