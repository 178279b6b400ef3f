"""The two ways from one payload format to another: regrouping frames, and decoding them."""

from typing import NamedTuple, Protocol

import numpy as np

from ..audio.codecs import CODECS
from ..audio.codecs.framing import Piece
from ..audio.resample import NO_SAMPLES, Resampler, Samples
from ..errors import ParseError
from ..model import PayloadFormat


class Output(NamedTuple):
    payload: bytes
    """Empty for time that passes without a packet."""
    ticks: int


class Converter(Protocol):
    """Serves one stretch of speech."""

    def feed(self, payload: bytes, pieces: list[Piece]) -> list[Output]:
        """Take the next payload, which is made of `pieces`."""

    def bridge(self, seconds: float) -> list[Output]:
        """So much is missing before the next payload."""

    def flush(self) -> list[Output]: ...


class Regrouper(Converter):
    """Puts the same frames in packets of another length or packing, so that no quality is lost."""

    def __init__(self, target: PayloadFormat, packet_ticks: int) -> None:
        self._framing = CODECS[target.codec].framing(target.layout[1])
        self._clock_rate, self._packet_ticks = target.clock_rate, packet_ticks
        self._held: list[Piece] = []
        self._held_ticks = 0

    def feed(self, payload: bytes, pieces: list[Piece]) -> list[Output]:
        outputs = []
        for piece in pieces:
            if self._held and not self._framing.can_share(self._held[0], piece):
                outputs += self.flush()
            self._held.append(piece)
            self._held_ticks += piece.ticks
            if self._held_ticks >= self._packet_ticks:
                outputs += self.flush()
        return outputs

    def bridge(self, seconds: float) -> list[Output]:
        return [*self.flush(), Output(b"", round(seconds * self._clock_rate))]

    def flush(self) -> list[Output]:
        held, ticks = self._held, self._held_ticks
        self._held, self._held_ticks = [], 0
        return [Output(self._framing.join(held), ticks)] if held else []


class Recoder(Converter):
    """Decodes, and encodes again."""

    def __init__(self, source: PayloadFormat, target: PayloadFormat, ptime: int) -> None:
        codec = CODECS[target.codec]
        self._decoder = CODECS[source.codec].decoder(source)
        self._resampler = Resampler(codec.rate)
        self._encoder = codec.encoder(target)
        self._length = codec.rate * ptime // 1000
        self._ticks = target.clock_rate * ptime // 1000
        self._partial = NO_SAMPLES

    def feed(self, payload: bytes, pieces: list[Piece]) -> list[Output]:
        try:
            return self._take(self._decoder.decode(payload))
        except ParseError:
            return []

    def bridge(self, seconds: float) -> list[Output]:
        count = round(seconds * self._decoder.rate)
        return self._take(self._decoder.conceal(count)) if count else []

    def flush(self) -> list[Output]:
        rest = np.pad(self._resampler.flush(), (0, self._encoder.lookahead))
        return self._encode(np.pad(rest, (0, -(len(self._partial) + len(rest)) % self._length)))

    def _take(self, decoded: Samples) -> list[Output]:
        return self._encode(self._resampler.convert(decoded, self._decoder.rate))

    def _encode(self, samples: Samples) -> list[Output]:
        samples = np.append(self._partial, samples)
        whole = len(samples) - len(samples) % self._length
        self._partial = samples[whole:]
        frames = samples[:whole].reshape(-1, self._length)
        return [Output(self._encoder.encode(frame), self._ticks) for frame in frames]
