"""G.711 in both of its laws. Each is a table, which is quicker than a call into FFmpeg."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...errors import ParseError
from ...model import MAX_PTIME, PayloadFormat
from ..resample import Samples
from .base import Codec, Decoder, Encoder
from .conceal import Concealer
from .framing import ByteFraming

RATE = 8000

Law = Callable[[int], int]
"""The sample that a code stands for."""


def _mu_law(code: int) -> int:
    segment, step = divmod(~code & 0x7F, 16)
    size = ((2 * step + 33 << segment) - 33) * 4
    return size if code & 0x80 else -size


def _a_law(code: int) -> int:
    segment, step = divmod((code ^ 0x55) & 0x7F, 16)
    size = (2 * step + 33 << segment - 1 if segment else 2 * step + 1) * 8
    return size if code & 0x80 else -size


@functools.cache
def _samples(law: Law) -> Samples:
    return np.array([law(code) for code in range(256)], np.int16)


@functools.cache
def _codes(law: Law) -> NDArray[np.uint8]:
    """The nearest code for each sample, which as an index counts from the end if negative."""
    order = np.argsort(_samples(law), kind="stable")
    levels = _samples(law)[order].astype(int)
    every_sample = np.arange(2**16).astype(np.int16)
    nearest = np.searchsorted((levels[:-1] + levels[1:]) / 2, every_sample, side="right")
    return order[nearest].astype(np.uint8)


class G711Encoder(Encoder):
    def __init__(self, law: Law) -> None:
        self._codes = _codes(law)

    def reset(self) -> None:
        pass

    def encode(self, samples: Samples) -> bytes:
        return self._codes.take(samples).tobytes()


class G711Decoder(Decoder):
    rate = RATE

    def __init__(self, law: Law) -> None:
        self._samples = _samples(law)
        self._concealer = Concealer(RATE)

    def decode(self, payload: bytes) -> Samples:
        if not payload:
            raise ParseError("the payload is empty")
        return self._concealer.heard(self._samples.take(np.frombuffer(payload, np.uint8)))

    def conceal(self, count: int) -> Samples:
        return self._concealer.conceal(count)

    def return_to_mark(self) -> bool:
        return self._concealer.forget()


def _codec(name: str, payload_type: int, law: Law) -> Codec:
    return Codec(
        PayloadFormat(name, payload_type, RATE),
        RATE,
        ptimes=tuple(range(10, MAX_PTIME + 1, 10)),
        encoder=lambda format: G711Encoder(law),
        decoder=lambda format: G711Decoder(law),
        framing=lambda aligned: ByteFraming(),
    )


PCMU = _codec("pcmu", 0, _mu_law)
PCMA = _codec("pcma", 8, _a_law)
