"""Several channels into one, without losing the level of the one that has the voice."""

import numpy as np
from numpy.typing import NDArray

_DEAD = 0.01
"""A channel with under this share of the strongest one's power has nothing plugged in."""
_LOOK_EVERY = 3000
_FADE = 256


class Downmix:
    """Averages the channels that carry sound. One wired in reverse is turned round first.

    A live input is judged by its last second or two. With `steady`, for a file, all of it so far
    counts, so that the level does not change each time that one side of a conversation rests.
    """

    def __init__(self, channels: int, *, steady: bool = False) -> None:
        self._channels = channels
        self._memory = 1.0 if steady else 0.95
        self._products = np.zeros((channels, channels))
        self._weights: NDArray[np.float32] | None = None
        self._until_look = 0

    def mix(self, interleaved: NDArray[np.int16]) -> NDArray[np.int16]:
        if self._channels == 1 or not len(interleaved):
            return interleaved
        frames = interleaved.reshape(-1, self._channels)
        if self._channels == 2 and (left := frames[:, 0].tobytes()) == frames[:, 1].tobytes():
            return np.frombuffer(bytearray(left), np.int16)
        values, before = frames.astype(np.float32), self._weights
        self._until_look -= len(values)
        if self._weights is None or self._until_look <= 0:
            self._weights, self._until_look = self._weigh(values), _LOOK_EVERY
        mono = values.dot(self._weights)
        if before is not None and before.tobytes() != self._weights.tobytes():
            # Fade from the old mix to the new, or the change would click.
            fade = np.linspace(1, 0, min(len(mono), _FADE), dtype=np.float32)
            mono[: len(fade)] += fade * values[: len(fade)].dot(before - self._weights)
        mixed: NDArray[np.int16] = np.minimum(np.rint(mono), 32767).astype(np.int16)
        return mixed

    def _weigh(self, values: NDArray[np.float32]) -> NDArray[np.float32]:
        centred = values - values.mean(axis=0)
        self._products = self._memory * self._products + centred.T.dot(centred)
        powers = self._products.diagonal()
        live = powers >= _DEAD * powers.max()
        first = live.argmax()
        is_reversed = self._products[first] < -0.8 * np.sqrt(powers * powers[first])
        return np.asarray(np.where(is_reversed, -1, 1) * live / live.sum(), np.float32)
