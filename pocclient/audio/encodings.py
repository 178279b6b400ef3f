"""The ways in which samples are written as bytes."""

import functools
import re
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InvalidArgument
from .channels import Downmix
from .resample import Samples

SampleFormat = Literal["u8", "s8", "s16", "s24", "s32", "f32", "f64", "ulaw", "alaw"]
MAX_CHANNELS = 64
MIN_RATE, MAX_RATE = 1000, 768_000

_DTYPES = {"u8": "u1", "s8": "i1", "s16": "<i2", "s24": "V3", "s32": "<i4", "f32": "<f4"}
_DTYPES |= {"f64": "<f8", "ulaw": "u1", "alaw": "u1"}


@dataclass(frozen=True)
class Layout:
    """Little-endian samples with interleaved channels."""

    format: str
    rate: int
    channels: int = 1

    def __post_init__(self) -> None:
        if self.format not in _DTYPES or not 1 <= self.channels <= MAX_CHANNELS:
            raise InvalidArgument(
                f"Cannot use {self.channels} channels of {self.format!r}; "
                f"give 1 to {MAX_CHANNELS} channels of {', '.join(_DTYPES)}."
            )
        check_rate(self.rate)

    @classmethod
    def parse(cls, spec: str) -> Self:
        found = re.fullmatch(
            r"(\w+?)(?:_?le)?:([0-9]{1,9})(?::([0-9]{1,9}))?", spec.strip().lower()
        )
        if not found:
            raise InvalidArgument(
                f"{spec!r} is not FORMAT:RATE or FORMAT:RATE:CHANNELS, as in s16:16000 or "
                f"f32:48000:2. The formats are {', '.join(_DTYPES)}."
            )
        return cls(found[1].replace("mulaw", "ulaw"), int(found[2]), int(found[3] or 1))

    @property
    def frame_size(self) -> int:
        """The bytes in one sample of every channel."""
        return np.dtype(_DTYPES[self.format]).itemsize * self.channels

    def decode(self, data: bytes) -> Samples:
        """The channels stay interleaved."""
        if self.format == "s24":
            return np.frombuffer(data, "u1").reshape(-1, 3)[:, 1:].copy().view("<i2").ravel()
        values = np.frombuffer(data, _DTYPES[self.format])
        if self.format in ("ulaw", "alaw"):
            return _g711(self.format).take(values)
        return values.astype(np.int16) << 8 if self.format == "s8" else to_int16(values)

    def encode(self, samples: Samples) -> bytes:
        """Every channel gets the same."""
        wide = samples.repeat(self.channels).astype("<i4")
        values: NDArray[Any]
        match self.format:
            case "ulaw" | "alaw":
                codes = _g711(self.format).argsort(kind="stable")
                steps = _g711(self.format)[codes].astype(int)
                values = codes[np.searchsorted((steps[1:] + steps[:-1]) / 2, wide, "right")]
            case "s24":
                return bytes((wide << 16).view("u1").reshape(-1, 4)[:, 1:].tobytes())
            case "f32" | "f64":
                values = wide / 32768
            case "u8" | "s8":
                values = (wide >> 8) + (128 if self.format == "u8" else 0)
            case _:
                values = wide << 16 if self.format == "s32" else wide
        return values.astype(_DTYPES[self.format]).tobytes()


class ChunkDecoder:
    """Makes mono of bytes that are cut anywhere, even within a sample."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._downmix = Downmix(layout.channels, steady=True)
        self._rest = b""

    def decode(self, chunk: bytes) -> Samples:
        data = self._rest + chunk
        whole = len(data) - len(data) % self._layout.frame_size
        self._rest = data[whole:]
        return self._downmix.mix(self._layout.decode(data[:whole]))


def check_rate(rate: Any) -> int:
    if not isinstance(rate, int | float | np.number) or not MIN_RATE <= rate <= MAX_RATE:
        raise InvalidArgument(
            f"A rate of {rate!r} cannot be right; give {MIN_RATE} to {MAX_RATE} Hz."
        )
    return int(rate)


def to_int16(array: NDArray[Any]) -> Samples:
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


@functools.cache
def _g711(law: str) -> Samples:
    """The sample that each of the 256 codes stands for."""
    codes = np.arange(256) ^ (0xFF if law == "ulaw" else 0xD5)
    segment, step = codes >> 4 & 7, codes & 15
    if law == "ulaw":
        size = ((8 * step + 132) << segment) - 132
    else:
        size = np.where(segment, (16 * step + 264) << (segment - 1).clip(0), 16 * step + 8)
    return np.asarray(np.where(codes & 0x80, -size, size), np.int16)
