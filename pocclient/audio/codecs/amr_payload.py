"""The RTP payload format of AMR and AMR-WB (RFC 4867), in both of its packings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import ParseError
from .framing import Framing, Piece

NO_REQUEST = 15
SPEECH_LOST = 14
NO_DATA = 15
MAX_FRAMES = 50

# The bits in a frame of each type. The type after the last speech mode is comfort noise (SID).
NARROWBAND_BITS = dict(enumerate((95, 103, 118, 134, 148, 159, 204, 244, 39))) | {NO_DATA: 0}
WIDEBAND_BITS = dict(enumerate((132, 177, 253, 285, 317, 365, 397, 461, 477, 40))) | {
    SPEECH_LOST: 0,
    NO_DATA: 0,
}


class Frame(NamedTuple):
    """20 ms of sound. `data` is padded with zero bits to whole bytes."""

    type: int
    data: bytes = b""
    intact: bool = True


def pack(
    frames: Sequence[Frame], bits: Mapping[int, int], aligned: bool, request: int = NO_REQUEST
) -> bytes:
    parts = [(request, 4)]
    for index, frame in enumerate(frames, start=1):
        parts.append(((index < len(frames)) << 5 | frame.type << 1 | frame.intact, 6))
    for frame in frames:
        size = bits[frame.type]
        parts.append((int.from_bytes(frame.data) >> -size % 8, size))
    payload = length = 0
    for value, size in parts:
        padding = -size % 8 if aligned else 0
        payload = (payload << size | value) << padding
        length += size + padding
    return (payload << -length % 8).to_bytes((length + 7) // 8)


def unpack(payload: bytes, bits: Mapping[int, int], aligned: bool) -> list[Frame]:
    """Return the frames. RFC 4867 has a packet dropped if a type or its length is wrong."""
    whole, left = int.from_bytes(payload), 8 * len(payload)

    def take(size: int) -> int:
        nonlocal left
        if size > left:
            raise ParseError("the AMR payload is cut short")
        value = whole >> left - size & (1 << size) - 1
        left -= size + (-size % 8 if aligned else 0)
        return value

    take(4)
    entries = [take(6)]
    while entries[-1] & 0x20:
        if len(entries) == MAX_FRAMES:
            raise ParseError(f"the AMR payload has more than {MAX_FRAMES} frames")
        entries.append(take(6))
    frames = []
    for entry in entries:
        kind = entry >> 1 & 0xF
        if kind not in bits:
            raise ParseError(f"the AMR frame type {kind} is reserved")
        size = bits[kind]
        data = (take(size) << -size % 8).to_bytes((size + 7) // 8)
        frames.append(Frame(kind, data, bool(entry & 1)))
    if left >= 8:
        raise ParseError("the AMR payload is longer than its frames")
    return frames


@dataclass(frozen=True)
class AmrFraming(Framing):
    """A piece's kind is its frame type, followed by its quality bit."""

    bits: Mapping[int, int]
    frame_ticks: int
    aligned: bool

    def split(self, payload: bytes) -> list[Piece]:
        frames = unpack(payload, self.bits, self.aligned)
        return [Piece(self.frame_ticks, f.data, f.type << 1 | f.intact) for f in frames]

    def join(self, pieces: Sequence[Piece]) -> bytes:
        frames = [Frame(piece.kind >> 1, piece.data, bool(piece.kind & 1)) for piece in pieces]
        return pack(frames, self.bits, self.aligned)
