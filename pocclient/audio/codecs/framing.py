"""Taking payloads apart into frames, and putting frames together, without decoding them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import ParseError


class Piece(NamedTuple):
    """The smallest part of a payload that can stand alone."""

    ticks: int
    """Its length on the RTP clock."""
    data: bytes
    kind: int = 0
    """What the payload's header says about it."""


class Framing(ABC):
    """One codec's payload layout. It needs no codec library."""

    @abstractmethod
    def split(self, payload: bytes) -> list[Piece]:
        """Raises ParseError if the payload is damaged."""

    @abstractmethod
    def join(self, pieces: Sequence[Piece]) -> bytes: ...

    def can_share(self, first: Piece, second: Piece) -> bool:
        """Whether one payload can hold both."""
        return True

    def without_start(self, payload: bytes, ticks: int) -> bytes:
        """What is left after the frames of the first `ticks`, which have been heard already."""
        pieces = self.split(payload)
        while pieces and 2 * ticks > pieces[0].ticks:
            ticks -= pieces.pop(0).ticks
        return self.join(pieces) if pieces else b""


class ByteFraming(Framing):
    """G.711 and G.722: a byte for each tick."""

    _MILLISECOND = 8

    def split(self, payload: bytes) -> list[Piece]:
        step = self._MILLISECOND
        parts = (payload[at : at + step] for at in range(0, len(payload), step))
        return [Piece(len(part), part) for part in parts]

    def join(self, pieces: Sequence[Piece]) -> bytes:
        return b"".join(piece.data for piece in pieces)


class OpusFraming(Framing):
    """RFC 6716, section 3. A piece's kind is the first byte, without its count of frames."""

    _TICKS = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
    _MAX_TICKS = 5760
    _VARIABLE, _PADDED, _COUNT = 0x80, 0x40, 0x3F
    _LONG = 252

    def split(self, payload: bytes) -> list[Piece]:
        try:
            frames = self._frames(payload[0] & 3, payload[1:])
        except IndexError:
            raise ParseError("the Opus payload is cut short") from None
        ticks = self._TICKS[payload[0] >> 3]
        if ticks * len(frames) > self._MAX_TICKS:
            raise ParseError("the Opus payload is over 120 ms long")
        return [Piece(ticks, frame, payload[0] & ~3) for frame in frames]

    def join(self, pieces: Sequence[Piece]) -> bytes:
        if len(pieces) == 1:
            return bytes([pieces[0].kind]) + pieces[0].data
        head = [pieces[0].kind | 3, self._VARIABLE | len(pieces)]
        for size in (len(piece.data) for piece in pieces[:-1]):
            head += [size] if size < self._LONG else [self._LONG + size % 4, size // 4 - 63]
        return bytes(head) + b"".join(piece.data for piece in pieces)

    def can_share(self, first: Piece, second: Piece) -> bool:
        return first.kind == second.kind

    def _frames(self, code: int, rest: bytes) -> list[bytes]:
        count, variable, padding = 1 + bool(code), code == 2, 0
        if code == 3:
            count, variable = rest[0] & self._COUNT, bool(rest[0] & self._VARIABLE)
            more, rest = bool(rest[0] & self._PADDED), rest[1:]
            while more:
                padding, more, rest = padding + min(rest[0], 254), rest[0] == 255, rest[1:]
        sizes = []
        for _ in range(count - 1 if variable else 0):
            long = rest[0] >= self._LONG
            sizes.append(rest[0] + (4 * rest[1] if long else 0))
            rest = rest[1 + long :]
        left = len(rest) - padding - sum(sizes)
        if not count or left < 0 or (not variable and left % count):
            raise ParseError("the Opus payload's frames do not add up")
        frames = []
        for size in [*sizes, left] if variable else [left // count] * count:
            if size > 1275:
                raise ParseError("an Opus frame is too long")
            frames.append(rest[:size])
            rest = rest[size:]
        return frames
