"""Audio that knows its rate, and converts itself."""

import contextlib
import math
from collections.abc import AsyncGenerator, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InvalidArgument
from . import files, saving, streams
from .encodings import MAX_RATE, MIN_RATE, Layout, SampleFormat, check_rate, to_int16
from .inputs import Bytes, File
from .resample import Resampler, Samples

_INT16 = np.dtype(np.int16)
MAX_CHANNELS = 8
"""In an array, where more would leave it unclear which way time runs."""


class Audio:
    """Mono 16-bit `samples` at `rate` per second.

    The constructor takes an array of floats (-1 to 1), uint8, int16 or int32, in one dimension or
    with channels along the shorter of two.
    """

    __slots__ = ("rate", "samples")

    def __init__(self, samples: ArrayLike, rate: int) -> None:
        is_usual = type(rate) is int and MIN_RATE <= rate <= MAX_RATE
        self.rate = rate if is_usual else check_rate(rate)
        array = samples if type(samples) is np.ndarray else np.asarray(samples)
        is_ready = array.dtype is _INT16 and array.strides == (2,)
        self.samples: Samples = array if is_ready else _to_mono_int16(array)

    @classmethod
    def from_bytes(
        cls, data: bytes, rate: int, *, channels: int = 1, format: SampleFormat = "s16"
    ) -> Self:
        """Read raw little-endian samples with interleaved channels."""
        layout = Layout(format, rate, channels)
        if len(data) % layout.frame_size:
            raise InvalidArgument(
                f"{len(data)} bytes are not whole {channels}-channel {format} samples; "
                "check the format, or use RawFormat for chunks that are cut anywhere."
            )
        return cls(_mix(layout.decode(data).reshape(-1, channels)), rate)

    @classmethod
    def from_file(cls, file: Bytes) -> Self:
        """Read a whole file, or its bytes, in any format that PyAV knows."""
        with files.Reader(file) as reader:
            return cls(np.concatenate(list(reader)), reader.rate)

    @classmethod
    async def stream(cls, file: streams.ByteSource) -> AsyncGenerator[Self, None]:
        """Read a file, a pipe or chunks of bytes as they come, without blocking the event loop."""
        async with contextlib.aclosing(streams.decode(file)) as pieces:
            async for samples, rate in pieces:
                yield cls(samples, rate)

    @classmethod
    def join(cls, parts: Iterable["Audio"]) -> Self:
        """Put `parts` end to end, at the rate of the first."""
        pieces = list(parts)
        if not pieces:
            raise InvalidArgument("There is no audio to join; give at least one part.")
        rate = pieces[0].rate
        return cls(np.concatenate([piece.resample(rate).samples for piece in pieces]), rate)

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return len(self.samples) / self.rate

    def resample(self, rate: int) -> "Audio":
        """The same sound at another rate."""
        if rate == self.rate:
            return self
        resampler = Resampler(check_rate(rate))
        body = resampler.convert(self.samples, self.rate)
        return Audio(np.concatenate([body, resampler.flush()]), rate)

    def save(self, path: File, *, format: str | None = None) -> None:
        """Write to a path or a binary file, in `format`, such as "wav", "flac" or "mp3".

        Without one, the name's extension decides. A file that has no name gets WAV.
        """
        saving.write(path, self.samples, self.rate, format)

    def __getitem__(self, seconds: "slice[float | None, float | None, None]") -> "Audio":
        """`audio[1.5:3.0]` is that part, in seconds. Negative times count from the end."""
        if not isinstance(seconds, slice) or seconds.step is not None:
            raise TypeError("Slice audio by seconds, as in audio[1.5:3.0], or index its `samples`.")
        start, stop = self._position(seconds.start), self._position(seconds.stop)
        return Audio(self.samples[start:stop], self.rate)

    def __len__(self) -> int:
        return len(self.samples)

    def __bytes__(self) -> bytes:
        return self.samples.astype("<i2", copy=False).tobytes()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return self.samples.astype(dtype or np.int16, copy=bool(copy))

    def __repr__(self) -> str:
        return f"<Audio {self.duration:.3f} s at {self.rate} Hz>"

    def _position(self, seconds: float | None) -> int | None:
        if seconds is None:
            return None
        if math.isnan(seconds):
            raise InvalidArgument("Cannot slice audio at NaN. Give a time in seconds.")
        from_start = seconds if seconds >= 0 else self.duration + seconds
        return round(min(max(from_start, 0), self.duration) * self.rate)


def _to_mono_int16(array: NDArray[Any]) -> Samples:
    if array.ndim == 1:
        return np.ascontiguousarray(to_int16(array))  # C libraries refuse a strided view.
    if array.ndim != 2 or min(array.shape) > MAX_CHANNELS:
        raise InvalidArgument(
            f"An array of shape {array.shape} is not audio; give (samples,) or (samples, channels),"
            " or use Audio.from_bytes() for raw bytes."
        )
    if not array.size:
        return np.zeros(0, np.int16)
    return _mix(to_int16(array if array.shape[0] >= array.shape[1] else array.T))


def _mix(frames: Samples) -> Samples:
    mono: Samples = frames.mean(axis=1).round().astype(np.int16)
    return mono
