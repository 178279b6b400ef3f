"""G.722, through FFmpeg."""

from typing import TYPE_CHECKING, Literal

from ...errors import ParseError
from ...model import MAX_PTIME, PayloadFormat
from ..resample import Samples, from_frames, to_frame
from .base import Codec, Decoder, Encoder
from .conceal import Concealer
from .framing import ByteFraming

if TYPE_CHECKING:
    import av

RATE = 16000


def _context(mode: Literal["r", "w"]) -> "av.AudioCodecContext":
    import av

    context = av.CodecContext.create("g722", mode)
    assert isinstance(context, av.AudioCodecContext)
    context.format, context.layout, context.sample_rate = "s16", "mono", RATE
    return context


class G722Encoder(Encoder):
    lookahead = 22

    def __init__(self, format: PayloadFormat) -> None:
        self.reset()

    def reset(self) -> None:
        self._context = _context("w")
        # It would otherwise hold samples back until it has 20 ms of them.
        self._context.options = {"frame_size": str(RATE // 100)}

    def encode(self, samples: Samples) -> bytes:
        return b"".join(map(bytes, self._context.encode(to_frame(samples, RATE))))


class G722Decoder(Decoder):
    rate = RATE

    def __init__(self, format: PayloadFormat) -> None:
        import av

        self._packet = av.Packet
        self._context = _context("r")
        self._concealer = Concealer(RATE)

    def decode(self, payload: bytes) -> Samples:
        if not payload:
            raise ParseError("the payload is empty")
        return self._concealer.heard(from_frames(self._context.decode(self._packet(payload))))

    def conceal(self, count: int) -> Samples:
        return self._concealer.conceal(count)

    def return_to_mark(self) -> bool:
        return self._concealer.forget()


G722 = Codec(
    PayloadFormat("g722", 9, 8000),
    RATE,
    ptimes=tuple(range(10, MAX_PTIME + 1, 10)),
    encoder=G722Encoder,
    decoder=G722Decoder,
    framing=lambda aligned: ByteFraming(),
)
