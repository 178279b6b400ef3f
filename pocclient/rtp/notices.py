"""What repair needs to say beyond NACK, as RTCP APP packets under our own name, PoCR."""

import struct
from dataclasses import dataclass

from ..model import ANONYMOUS_URI, Talker
from ..tbcp import items
from ..tbcp.wire import APP

NAME = b"PoCR"
MAX_SETTLED = 32
_HEADER = struct.Struct("!BBHI4s")
_SPAN = struct.Struct("!IIHHIB3x")
_RECEIPT = struct.Struct("!HHIB3x")
_HELLO, _WELCOME, _SPAN_TYPE, _RECEIPT_TYPE = range(4)
_ENDED, _ANONYMOUS = 1, 2


@dataclass(frozen=True)
class Hello:
    """From a client: I repair."""

    token: int = 0
    """From the last Welcome."""
    settled: tuple[int, ...] = ()
    """The bursts of which we need nothing more."""


@dataclass(frozen=True)
class Welcome:
    """From the server: so do I."""

    token: int
    """If not 0, the client must send it back, to prove that it receives at its address."""


@dataclass(frozen=True)
class Span:
    """Which packets make up a burst so far. A gap at either end has no other way to show."""

    ssrc: int
    first: int
    last: int
    ended: bool = False
    burst: int = 0
    """The server's number for it."""
    age: float = 0.0
    """The seconds since it began."""
    talker: Talker | None = None
    """Given once it has ended, for a listener who missed the Taken."""


@dataclass(frozen=True)
class Receipt:
    """What the server has of a talker's burst: `count` packets, and all it will `through` one."""

    first: int
    through: int
    count: int
    final: bool


Notice = Hello | Welcome | Span | Receipt


def encode(ssrc: int, notice: Notice) -> bytes:
    match notice:
        case Hello(token, settled):
            subtype, body = _HELLO, struct.pack(f"!{1 + len(settled)}I", token, *settled)
        case Welcome(token):
            subtype, body = _WELCOME, token.to_bytes(4)
        case Receipt(first, through, count, final):
            subtype, body = _RECEIPT_TYPE, _RECEIPT.pack(first, through, count, final)
        case Span():
            subtype, body = _SPAN_TYPE, _write_span(notice)
    return _HEADER.pack(0x80 | subtype, APP, 2 + len(body) // 4, ssrc, NAME) + body


def decode(packet: bytes) -> Notice | None:
    """None for another name or an unknown subtype. Raises struct.error if it is cut short."""
    if packet[1] != APP or packet[8:12] != NAME:
        return None
    subtype, body = packet[0] & 0x1F, packet[_HEADER.size :]
    if subtype == _HELLO:
        count = min(MAX_SETTLED, max(0, len(body) // 4 - 1))
        token, *settled = struct.unpack_from(f"!{1 + count}I", body)
        return Hello(token, tuple(settled))
    if subtype == _WELCOME:
        return Welcome(*struct.unpack_from("!I", body))
    if subtype == _RECEIPT_TYPE:
        first, through, count, flags = _RECEIPT.unpack_from(body)
        return Receipt(first, through, count, bool(flags & _ENDED))
    return _read_span(body) if subtype == _SPAN_TYPE else None


def _write_span(span: Span) -> bytes:
    talker = span.talker
    flags = _ENDED * span.ended | _ANONYMOUS * bool(talker and talker.anonymous)
    age = min(round(span.age * 1000), 2**32 - 1)
    body = _SPAN.pack(span.burst, span.ssrc, span.first, span.last, age, flags)
    if talker:
        body += items.write_item(items.CNAME, talker.uri or ANONYMOUS_URI)
        body += items.write_item(items.NAME, talker.name) if talker.name else b""
    return items.pad(body)


def _read_span(body: bytes) -> Span:
    burst, ssrc, first, last, age, flags = _SPAN.unpack_from(body)
    uri, end = items.read_item(body, _SPAN.size, items.CNAME)
    name, _ = items.read_item(body, end, items.NAME)
    talker = Talker(uri, name, ssrc, bool(flags & _ANONYMOUS)) if uri else None
    return Span(ssrc, first, last, bool(flags & _ENDED), burst, age / 1000, talker)
