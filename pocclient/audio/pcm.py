"""Audio that knows its rate, and converts itself."""

import contextlib
import os
from collections.abc import AsyncGenerator, Iterable
from typing import Any, BinaryIO, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InvalidArgument
from . import files
from .resample import Resampler, Samples
from .worker import Worker

SampleFormat = Literal["u8", "s16", "s24", "s32", "f32", "f64"]
_DTYPES = {"u8": "u1", "s16": "<i2", "s24": "V3", "s32": "<i4", "f32": "<f4", "f64": "<f8"}
_INT16 = np.dtype(np.int16)
MAX_CHANNELS = 8


class Audio:
    """Mono 16-bit `samples` at `rate` per second.

    The constructor takes an array of floats (-1 to 1), uint8, int16 or int32, in one dimension or
    with channels along the shorter of two.
    """

    __slots__ = ("rate", "samples")

    def __init__(self, samples: ArrayLike, rate: int) -> None:
        if not isinstance(rate, int | float | np.number) or not 1000 <= rate <= 768_000:
            raise InvalidArgument(f"A rate of {rate!r} cannot be right; give 1000 to 768000 Hz.")
        array = np.asarray(samples)
        is_ready = array.dtype is _INT16 and array.ndim == 1
        self.samples: Samples = array if is_ready else _to_mono_int16(array)
        self.rate = int(rate)

    @classmethod
    def from_bytes(
        cls, data: bytes, rate: int, *, channels: int = 1, format: SampleFormat = "s16"
    ) -> Self:
        """Read raw little-endian samples with interleaved channels."""
        if format not in _DTYPES or not 1 <= channels <= MAX_CHANNELS:
            raise InvalidArgument(
                f"Cannot read {channels} channels of {format!r}; "
                f"give 1 to {MAX_CHANNELS} channels of {', '.join(_DTYPES)}."
            )
        dtype = np.dtype(_DTYPES[format])
        if len(data) % (dtype.itemsize * channels):
            raise InvalidArgument(
                f"{len(data)} bytes are not whole {channels}-channel {format} samples; "
                "check the format, and cut chunks between samples."
            )
        if format == "s24":
            samples = np.frombuffer(data, "u1").reshape(-1, 3)[:, 1:].copy().view("<i2")
        else:
            samples = np.frombuffer(data, dtype)
        return cls(_mix(_to_int16(samples).reshape(-1, channels)), rate)

    @classmethod
    def from_file(cls, file: str | os.PathLike[str] | BinaryIO) -> Self:
        """Read a whole file in any format that PyAV knows."""
        with files.Reader(file) as reader:
            return cls(np.concatenate(list(reader)), reader.rate)

    @classmethod
    async def stream(cls, file: str | os.PathLike[str] | BinaryIO) -> AsyncGenerator[Self, None]:
        """Read a file or pipe of any length in short pieces, without blocking the event loop."""
        opened = contextlib.ExitStack()
        async with Worker(cleanup=opened.close) as worker:
            reader = await worker.run(lambda: opened.enter_context(files.Reader(file)))
            while (samples := await worker.run(reader.read)) is not None:
                yield cls(samples, reader.rate)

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
        resampler = Resampler(Audio(self.samples[:0], rate).rate)
        body = resampler.convert(self.samples, self.rate)
        return Audio(np.concatenate([body, resampler.flush()]), rate)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file in the format that its extension names, such as .wav, .flac or .mp3."""
        files.write(path, self.samples, self.rate)

    def __len__(self) -> int:
        return len(self.samples)

    def __bytes__(self) -> bytes:
        return self.samples.astype("<i2", copy=False).tobytes()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return self.samples.astype(dtype or np.int16, copy=bool(copy))

    def __repr__(self) -> str:
        return f"<Audio {self.duration:.3f} s at {self.rate} Hz>"


def _to_mono_int16(array: NDArray[Any]) -> Samples:
    if array.ndim == 1:
        return _to_int16(array)
    if array.ndim != 2 or min(array.shape) > MAX_CHANNELS:
        raise InvalidArgument(
            f"An array of shape {array.shape} is not audio; give (samples,) or (samples, channels),"
            " or use Audio.from_bytes() for raw bytes."
        )
    if not array.size:
        return np.zeros(0, np.int16)
    return _mix(_to_int16(array if array.shape[0] >= array.shape[1] else array.T))


def _mix(frames: Samples) -> Samples:
    mono: Samples = frames.mean(axis=1).round().astype(np.int16)
    return mono


def _to_int16(array: NDArray[Any]) -> Samples:
    match array.dtype.kind, array.dtype.itemsize:
        case "i", 2:
            converted = array
        case "f", _:
            converted = (np.nan_to_num(array.astype(float)).clip(-1, 32767 / 32768) * 32768).round()
        case "i", 4:
            converted = array >> 16
        case "u", 1:
            converted = (array.astype(np.int16) - 128) << 8
        case _:
            raise InvalidArgument(
                f"The full scale of {array.dtype} samples is unclear; "
                "convert them to int16, or to floats from -1 to 1."
            )
    return converted.astype(np.int16, copy=False)
