"""Several channels into one, without losing the level of the one that has the voice."""

import numpy as np

from .resample import Samples

_DEAD = 0.01
"""A channel with under this share of the strongest one's power has nothing plugged in."""
_MEMORY = 100_000
"""In samples: a few seconds."""


class Downmix:
    """Averages the channels that carry sound. One wired in reverse is turned round first."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._products = np.zeros((channels, channels), np.float32)
        self._weights: np.ndarray | None = None

    def mix(self, interleaved: Samples) -> Samples:
        if self._channels == 1 or not len(interleaved):
            return interleaved
        frames = interleaved.reshape(-1, self._channels)
        if self._channels == 2 and frames[:, 0].tobytes() == frames[:, 1].tobytes():
            return frames[:, 0].copy()
        values = frames.astype(np.float32)
        weights = self._weigh(values)
        mono = values @ weights
        if self._weights is not None and weights.tobytes() != self._weights.tobytes():
            # Fade from the old mix to the new, or the change would click.
            fade = np.linspace(1, 0, min(len(mono), 256), dtype=np.float32)
            mono[: len(fade)] += fade * (values[: len(fade)] @ (self._weights - weights))
        self._weights = weights
        mixed: Samples = np.minimum(mono.round(), 32767).astype(np.int16)
        return mixed

    def _weigh(self, values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=0)
        self._products *= max(0.0, 1 - len(values) / _MEMORY)
        self._products += centred.T @ centred
        powers = self._products.diagonal()
        strongest = powers.argmax()
        live = powers >= _DEAD * powers[strongest]
        is_reversed = self._products[strongest] < -0.5 * np.sqrt(powers) * powers[strongest] ** 0.5
        weights: np.ndarray = (np.where(is_reversed, -1, 1) * live / live.sum()).astype(np.float32)
        return weights
