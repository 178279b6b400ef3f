"""Where speech can lose time without anybody hearing it."""

import math

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.int16]

SILENCE = 30.0
"""An RMS level (-61 dBFS) that is quiet whatever the talker's level."""
MIN_PAUSE = 0.1
"""Shorter quiet is part of a word, such as the closure before a plosive."""
LOWEST_PITCH = 66
HIGHEST_PITCH = 400


def level(samples: Samples) -> float:
    values = samples.astype(np.float32)
    return math.sqrt(float(values.dot(values)) / len(values)) if len(values) else 0.0


class PauseDetector:
    """Calls a frame quiet if it is near the room's noise and far below the speech."""

    def __init__(self) -> None:
        self._noise = math.inf
        self._peak = 0.0
        self._quiet_for = MIN_PAUSE

    @property
    def in_pause(self) -> bool:
        return self._quiet_for > MIN_PAUSE

    def is_quiet(self, loudness: float) -> bool:
        return loudness < SILENCE or loudness < min(2 * self._noise, self._peak / 8)

    def skip(self) -> None:
        """A frame went by unmeasured, to save the work, so it must count as speech."""
        self._quiet_for = 0.0

    def add(self, loudness: float, seconds: float) -> None:
        self._noise = max(SILENCE / 2, min(loudness, self._noise * (1 + seconds / 2)))
        self._peak = max(loudness, self._peak * (1 - seconds / 10))
        self._quiet_for = self._quiet_for + seconds if self.is_quiet(loudness) else 0.0


def drop_period(samples: Samples, rate: int, likeness: float = 0.0) -> Samples:
    """Shorten sound by one pitch period, which keeps its pitch. Give it two periods or more.

    Nothing goes unless the period is at least this like the next, from 0 to 1.
    """
    half = min(len(samples) // 2, rate // LOWEST_PITCH)
    shortest = rate // HIGHEST_PITCH
    if half <= shortest:
        return samples
    values = samples[: 2 * half].astype(np.float32)
    energy = np.concatenate([[0.0], np.cumsum(np.square(values, dtype=np.float64))])
    match = np.correlate(values, values[:half]) / np.sqrt(energy[half:] - energy[: half + 1] + 1)
    period = shortest + int(match[shortest:].argmax())
    gone, kept = values[:period], values[period : 2 * period]
    if likeness and 2 * gone.dot(kept) < likeness * energy[2 * period]:
        return samples
    ramp = np.linspace(0, 1, period, endpoint=False)
    blend = (1 - ramp) * gone + ramp * kept
    return np.concatenate([blend.astype(np.int16), samples[2 * period :]])
