"""One packet into sound, whatever is wrong with it. Playout and recordings share this."""

from typing import Protocol

import numpy as np

from ..errors import ParseError
from .pauses import Samples
from .reception import Arrival

STEP = 0.010
"""Missing audio is made up in steps this long, in case it still arrives."""
TOLERANCE = 0.004
NOTHING: Samples = np.zeros(0, np.int16)


class Decoder(Protocol):
    rate: int

    def decode(self, payload: bytes) -> Samples: ...
    def without_start(self, payload: bytes, seconds: float) -> bytes: ...
    def conceal(self, count: int) -> Samples: ...
    def mark(self) -> None: ...
    def return_to_mark(self) -> bool: ...
    def can_recover(self, following: bytes) -> bool: ...
    def recover(self, following: bytes) -> Samples | None: ...


def decode_from(decoder: Decoder, packet: Arrival, position: float) -> tuple[Samples, float]:
    """The audio that `packet` adds beyond `position`, and where that ends."""
    payload, start = packet.payload, packet.start
    try:
        if position > start + TOLERANCE:
            # A sender may repeat earlier frames, for redundancy.
            payload = decoder.without_start(payload, position - start)
            start = start if payload == packet.payload else position
        samples = decoder.decode(payload) if payload else NOTHING
    except ParseError:
        samples = decoder.conceal(round(STEP * decoder.rate))
    return samples, start + len(samples) / decoder.rate


def recover(decoder: Decoder, following: Arrival) -> Samples | None:
    try:
        return decoder.recover(following.payload)
    except ParseError:
        return None
