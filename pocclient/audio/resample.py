"""Sample rate conversion for streams, and the bridge between arrays and PyAV frames."""

from collections.abc import Iterable

import av
import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.int16]
NO_SAMPLES: Samples = np.zeros(0, np.int16)


def to_frame(samples: Samples, rate: int) -> av.AudioFrame:
    frame = av.AudioFrame(format="s16", layout="mono", samples=len(samples))
    frame.planes[0].update(samples.tobytes())
    frame.sample_rate = rate
    return frame


def from_frames(frames: Iterable[av.AudioFrame]) -> Samples:
    """Join mono 16-bit frames."""
    parts = [
        np.frombuffer(memoryview(frame.planes[0]), np.int16, frame.samples) for frame in frames
    ]
    return np.concatenate(parts) if parts else NO_SAMPLES


class Resampler:
    """Converts a stream to mono 16-bit at `rate`. The input may change its form at any time."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self._resampler: av.AudioResampler | None = None
        self._form: tuple[int, str, str] | None = None

    def convert(self, samples: Samples, rate: int) -> Samples:
        if not len(samples) or (rate == self.rate and self._resampler is None):
            return samples
        return self.convert_frame(to_frame(samples, rate))

    def convert_frame(self, frame: av.AudioFrame) -> Samples:
        form = (frame.sample_rate, frame.format.name, frame.layout.name)
        held = self.flush() if form != self._form else NO_SAMPLES
        if self._resampler is None:
            self._form = form
            self._resampler = av.AudioResampler(format="s16", layout="mono", rate=self.rate)
        converted = from_frames(self._resampler.resample(frame))
        return np.concatenate([held, converted]) if len(held) else converted

    def flush(self) -> Samples:
        """Return what the filter still holds, and start afresh."""
        resampler, self._resampler = self._resampler, None
        return from_frames(resampler.resample(None)) if resampler else NO_SAMPLES
