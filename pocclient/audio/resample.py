"""Sample rate conversion for streams, and the bridge between arrays and PyAV frames."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .channels import Downmix

if TYPE_CHECKING:
    import av

Samples = NDArray[np.int16]
NO_SAMPLES: Samples = np.zeros(0, np.int16)

_ZERO_CROSSINGS = 16
_BANDWIDTH = 0.97
_KAISER_BETA = 9
_MAX_PERIOD = 1280
"""Exact for every pair of usual rates. Others are off by at most 0.04%."""
_MAX_MATRIX = 40_000


def to_frame(samples: Samples, rate: int) -> av.AudioFrame:
    import av

    frame = av.AudioFrame(format="s16", layout="mono", samples=len(samples))
    frame.planes[0].update(samples.tobytes())
    frame.sample_rate = rate
    return frame


def from_frames(frames: Iterable[av.AudioFrame], channels: int = 1) -> Samples:
    """Join packed 16-bit frames."""
    parts = [
        np.frombuffer(memoryview(frame.planes[0]), np.int16, frame.samples * channels)
        for frame in frames
    ]
    return np.concatenate(parts) if parts else NO_SAMPLES


class Resampler:
    """Converts a stream to mono 16-bit at `rate`. The input may change its form at any time."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self._filter: _Filter | None = None
        self._unpacker: _Unpacker | None = None

    def convert(self, samples: Samples, rate: int) -> Samples:
        if not len(samples):
            return samples
        if self._filter and self._filter.rate != rate:
            return np.concatenate([self.flush(), self.convert(samples, rate)])
        if rate == self.rate:
            return samples
        self._filter = run = self._filter or _Filter(rate, self.rate)
        if len(samples) <= run.block:
            return run(samples)
        starts = range(0, len(samples), run.block)
        return np.concatenate([run(samples[at : at + run.block]) for at in starts])

    def convert_frame(self, frame: av.AudioFrame) -> Samples:
        form = (frame.sample_rate, frame.format.name, frame.layout.name)
        if self._unpacker is None or self._unpacker.form != form:
            self._unpacker = _Unpacker(frame, form)
        return self.convert(self._unpacker(frame), frame.sample_rate)

    def flush(self) -> Samples:
        """Return what the filter still holds, and start afresh."""
        last, self._filter = self._filter, None
        return last.flush() if last else NO_SAMPLES


class _Filter:
    """A polyphase filter as one matrix product: each row is a period of input, with its past.

    On live audio, where every frame finds the caches cold, this costs under half of what a PyAV
    filter graph does, and no import of PyAV can stall the first frame.
    """

    def __init__(self, rate: int, new_rate: int) -> None:
        self.rate = rate
        self._weights, self._period, self._delay = _design(rate, new_rate)
        self._width, self._yield = self._weights.shape
        self.block = self._period * max(1, _MAX_MATRIX // self._width)
        """The most samples to give at once, so that the rows take little memory."""
        self._past = self._width - self._period
        self._held = bytes(2 * self._past)
        self._given = self._delay
        """How many outputs, from the start of the held period, are not to be given (again)."""

    def __call__(self, samples: Samples) -> Samples:
        data, period = self._held + samples.tobytes(), self._period
        count = len(data) // 2 - self._past
        whole, rest = divmod(count, period)
        self._held = data[2 * whole * period :]
        if rest:
            data += bytes(2 * (period - rest))
        shape = (whole + (rest > 0), self._width)
        rows = np.ndarray(shape, np.int16, data, 0, (2 * period, 2))
        out = rows.astype(np.float32, order="C").dot(self._weights).ravel()
        start, end = self._given, -(-count * self._yield // period)
        self._given = max(start, end) - whole * self._yield
        out = np.rint(out[start:end])
        result: Samples = np.maximum(np.minimum(out, 32767), -32768).astype(np.int16)
        return result

    def flush(self) -> Samples:
        count = len(self._held) // 2 - self._past
        owed = round(count * self._yield / self._period) + self._delay - self._given
        return self(np.zeros(self._width, np.int16))[: max(0, owed)]


@functools.lru_cache(maxsize=8)
def _design(rate: int, new_rate: int) -> tuple[NDArray[np.float32], int, int]:
    """The weights of a windowed sinc, the inputs in a period, and the delay in outputs."""
    ratio = Fraction(*sorted((rate, new_rate))).limit_denominator(_MAX_PERIOD)
    few, many = ratio.as_integer_ratio()
    inputs, outputs = (few, many) if rate < new_rate else (many, few)
    step = inputs / outputs
    cutoff = min(1, _BANDWIDTH / step)
    reach = _ZERO_CROSSINGS / cutoff
    delay = math.ceil(reach / step)
    positions = np.arange(-math.ceil(delay * step + reach), inputs)
    distances = positions[:, None] - (np.arange(outputs) - delay) * step
    near = np.abs(distances) < reach
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distances[near] / reach) ** 2))
    weights = np.zeros(distances.shape, np.float32)
    weights[near] = np.sinc(distances[near] * cutoff) * window
    return weights / weights.sum(axis=0), inputs, delay


class _Unpacker:
    """Makes mono 16-bit of frames in any one sample format and layout."""

    def __init__(self, first: av.AudioFrame, form: object) -> None:
        import av

        self.form = form
        self._channels = first.layout.nb_channels
        self._packer = av.AudioResampler(format="s16", layout=first.layout, rate=first.sample_rate)
        self._downmix = Downmix(self._channels, steady=True)

    def __call__(self, frame: av.AudioFrame) -> Samples:
        return self._downmix.mix(from_frames(self._packer.resample(frame), self._channels))
