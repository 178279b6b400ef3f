"""G.711 and G.722, through FFmpeg."""

import av

from ...errors import ParseError
from ...model import PayloadFormat
from ..resample import Samples, from_frames, to_frame
from .base import Codec, Decoder, Encoder
from .conceal import Concealer
from .framing import ByteFraming


def _context(name: str, mode: str, rate: int) -> av.AudioCodecContext:
    context = av.CodecContext.create(name, "r" if mode == "r" else "w")
    assert isinstance(context, av.AudioCodecContext)
    context.format, context.layout, context.sample_rate = "s16", "mono", rate
    return context


class TelephonyEncoder(Encoder):
    def __init__(self, name: str, rate: int, lookahead: int) -> None:
        self._name, self._rate, self.lookahead = name, rate, lookahead
        self.reset()

    def reset(self) -> None:
        self._context = _context(self._name, "w", self._rate)
        # G.722 would otherwise hold samples back until it has 20 ms of them.
        self._context.options = {"frame_size": str(self._rate // 100)}

    def encode(self, samples: Samples) -> bytes:
        return b"".join(map(bytes, self._context.encode(to_frame(samples, self._rate))))


class TelephonyDecoder(Decoder):
    def __init__(self, name: str, rate: int) -> None:
        self.rate = rate
        self._context = _context(name, "r", rate)
        self._concealer = Concealer(rate)

    def decode(self, payload: bytes) -> Samples:
        if not payload:
            raise ParseError("the payload is empty")
        return self._concealer.heard(from_frames(self._context.decode(av.Packet(payload))))

    def conceal(self, count: int) -> Samples:
        return self._concealer.conceal(count)


def _codec(format: PayloadFormat, name: str, rate: int, lookahead: int = 0) -> Codec:
    return Codec(
        format,
        rate,
        ptimes=tuple(range(10, 401, 10)),
        encoder=lambda _: TelephonyEncoder(name, rate, lookahead),
        decoder=lambda _: TelephonyDecoder(name, rate),
        framing=lambda aligned: ByteFraming(),
    )


PCMU = _codec(PayloadFormat("pcmu", 0, 8000), "pcm_mulaw", 8000)
PCMA = _codec(PayloadFormat("pcma", 8, 8000), "pcm_alaw", 8000)
G722 = _codec(PayloadFormat("g722", 9, 8000), "g722", 16000, lookahead=22)
