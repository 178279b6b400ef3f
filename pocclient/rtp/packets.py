"""RTP and RTCP datagrams. The one module that touches aiortc's packet classes.

Importing aiortc takes longer than all the rest, so it waits for the first report.
"""

import functools
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from .. import tbcp
from ..errors import ParseError
from ..model import Talker
from ..tbcp import items, wire
from . import notices
from .notices import Notice

MAX_DATAGRAM = 4096
MAX_CHUNKS = 31
MAX_NACKED = 512
_REMEMBERED_NAMES = 4096
"""A member says who it is in every report, and is named in every other member's."""
_RTP_HEADER = struct.Struct("!BBHII")
_PLAIN = 0x80
"""Version 2, with no padding, extension or contributing sources."""
_SDES, _BYE = 202, 203
_REPORT_TYPES = range(200, _BYE + 1)
_REPORT_HEADS = {200: 28, 201: 8}
_NTP_EPOCH = 2_208_988_800

# RFC 3611: how a receiver that sends no audio learns the round trip.
_EXTENDED_REPORT = 207
_REFERENCE_TIME = struct.Struct("!BxHQ")
_ECHO = struct.Struct("!BxHIII")

_FEEDBACK = 205
_NACK = 1  # RFC 4585
_REPORT_REQUEST = 5  # RFC 6051
_LOST_UPSTREAM = 7  # RFC 6642


@dataclass(slots=True)
class RtpPacket:
    payload_type: int = 0
    marker: int = 0
    sequence_number: int = 0
    timestamp: int = 0
    ssrc: int = 0
    payload: bytes = b""

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Raises ParseError."""
        if len(data) >= _RTP_HEADER.size and data[0] == _PLAIN:
            _, second, sequence, timestamp, ssrc = _RTP_HEADER.unpack_from(data)
            return cls(second & 0x7F, second >> 7, sequence, timestamp, ssrc, data[12:])
        from aiortc import rtp

        try:
            full = rtp.RtpPacket.parse(data)
        except (ValueError, struct.error) as error:
            raise ParseError(str(error)) from None
        header = full.payload_type, full.marker, full.sequence_number, full.timestamp
        return cls(*header, full.ssrc, full.payload)

    def serialize(self) -> bytes:
        second = self.marker << 7 | self.payload_type
        header = _RTP_HEADER.pack(_PLAIN, second, self.sequence_number, self.timestamp, self.ssrc)
        return header + self.payload


@dataclass
class SenderInfo:
    ntp_timestamp: int
    rtp_timestamp: int
    packet_count: int
    octet_count: int


@dataclass
class ReportBlock:
    ssrc: int
    fraction_lost: int
    packets_lost: int
    highest_sequence: int
    jitter: int
    lsr: int
    dlsr: int


@dataclass(frozen=True)
class Nack:
    """Packets of `source` that are missing: wanted again, or with `gone`, not to be had."""

    source: int
    numbers: Sequence[int]
    gone: bool = False


@dataclass
class Control:
    """All that one RTCP datagram says."""

    sender: int | None = None
    """Set if there is a sender or receiver report."""
    sender_info: SenderInfo | None = None
    blocks: list[ReportBlock] = field(default_factory=list)
    members: list[Talker] = field(default_factory=list)
    left: list[int] = field(default_factory=list)
    reference_time: int | None = None
    echo: tuple[int, int] | None = None
    """The receiver's SSRC, and the middle bits of its reference time."""
    wants_report: bool = False
    repairs: list[Nack | Notice] = field(default_factory=list)
    messages: list[tbcp.Message] = field(default_factory=list)
    damaged: int = 0
    """Packets that were skipped as malformed."""

    @property
    def is_feedback(self) -> bool:
        """Its empty report is there only because RTCP must start with one."""
        return bool(self.repairs) and self.reference_time is None and not self.blocks


def ntp_time(unix_time: float) -> int:
    return int((unix_time + _NTP_EPOCH) * 2**32) % 2**64


def middle_bits(ntp: int) -> int:
    return ntp >> 16 & 0xFFFFFFFF


def wrapped(difference: int, bits: int) -> int:
    """The difference of two counters of this width, as the nearest signed number."""
    half = 1 << bits - 1
    return difference if -half <= difference < half else (difference + half) % (2 * half) - half


def is_rtcp(datagram: bytes) -> bool:
    return len(datagram) > 1 and 192 <= datagram[1] <= 223  # RFC 5761, section 4


def says_goodbye(report: bytes) -> bool:
    return wire.split(report)[-1][1] == _BYE


def parse(datagram: bytes) -> RtpPacket | Control:
    """Raises ParseError if nothing in `datagram` can be used."""
    if len(datagram) > MAX_DATAGRAM:
        raise ParseError(f"the datagram is over the limit of {MAX_DATAGRAM} bytes")
    return _parse_control(datagram) if is_rtcp(datagram) else RtpPacket.parse(datagram)


def build_report(
    ssrc: int,
    members: Sequence[Talker],
    *,
    sender_info: SenderInfo | None = None,
    blocks: Sequence[ReportBlock] = (),
    reference_time: int | None = None,
    echo: tuple[int, int] | None = None,
    held: float = 0.0,
    left: Sequence[int] = (),
    described: Sequence[bytes] = (),
) -> bytes:
    """A compound packet: the report, SDES for `members` (the sender first), XR and BYE.

    `held` is the seconds since the reference time in `echo` came. `described` is more members,
    as `describe` gives them.
    """
    from aiortc import rtp

    reports = [rtp.RtcpReceiverInfo(**vars(block)) for block in blocks]
    if sender_info:
        data = bytes(rtp.RtcpSrPacket(ssrc, rtp.RtcpSenderInfo(**vars(sender_info)), reports))
    else:
        data = bytes(rtp.RtcpRrPacket(ssrc, reports))
    chunks = [*(describe(each.ssrc, each.uri, each.name) for each in members), *described]
    names = b"".join(chunks)
    data += struct.pack("!BBH", 0x80 | len(chunks), _SDES, len(names) // 4) + names
    extended = b""
    if reference_time is not None:
        extended += _REFERENCE_TIME.pack(4, 2, reference_time)
    if echo is not None:
        extended += _ECHO.pack(5, 3, *echo, round(held * 2**16) % 2**32)
    if extended:
        data += struct.pack("!BBHI", 0x80, _EXTENDED_REPORT, 1 + len(extended) // 4, ssrc)
    return data + extended + (bytes(rtp.RtcpByePacket(list(left))) if left else b"")


def build_report_request(ssrc: int, source: int) -> bytes:
    """Ask `source` for a report now. It is no longer than the shortest RTP packet."""
    return struct.pack("!BBHII", 0x80 | _REPORT_REQUEST, _FEEDBACK, 2, ssrc, source)


def build_repairs(ssrc: int, repairs: Sequence[Nack | Notice]) -> bytes:
    """Packets to follow a report. A Nack's numbers must be in order."""
    return b"".join(
        _build_nack(ssrc, each) if isinstance(each, Nack) else notices.encode(ssrc, each)
        for each in repairs
    )


def _build_nack(ssrc: int, nack: Nack) -> bytes:
    from aiortc import rtp

    # aiortc cannot pack a list that wraps, so each side of the wrap gets a packet.
    sides = (
        [number for number in nack.numbers if number >= nack.numbers[0]],
        [number for number in nack.numbers if number < nack.numbers[0]],
    )
    kind = _LOST_UPSTREAM if nack.gone else _NACK
    return b"".join(bytes(rtp.RtcpRtpfbPacket(kind, ssrc, nack.source, s)) for s in sides if s)


@functools.lru_cache(_REMEMBERED_NAMES)
def describe(ssrc: int | None, uri: str | None, name: str | None) -> bytes:
    """One member's chunk of SDES."""
    texts = ((items.CNAME, uri), (items.NAME, name))
    written = b"".join(items.write_item(kind, text) for kind, text in texts if text)
    return items.pad((ssrc or 0).to_bytes(4) + written + b"\0")


def _parse_control(datagram: bytes) -> Control:
    control = Control()
    packets = wire.split(datagram)
    for packet in packets:
        try:
            if packet[1] == _SDES:
                read = _read_own_name if packet[0] == 0x81 and len(packet) < 600 else _read_names
                control.members += read(packet)
            elif packet[1] in _REPORT_TYPES:
                _read_report(control, packet)
            elif packet[1] == _EXTENDED_REPORT:
                _read_extended(control, packet)
            elif packet[1] == _FEEDBACK:
                _read_feedback(control, packet)
            elif message := wire.decode_packet(packet):
                control.messages.append(message)
            elif notice := notices.decode(packet):
                control.repairs.append(notice)
        except (ValueError, struct.error) as error:
            control.damaged += 1
            if control.damaged == len(packets):
                raise ParseError(str(error)) from None
    return control


def _read_report(control: Control, data: bytes) -> None:
    from aiortc import rtp

    if (head := _REPORT_HEADS.get(data[1])) and len(data) > (end := head + 24 * (data[0] & 0x1F)):
        # aiortc refuses a profile's extension after the blocks (RFC 3550, 6.4.3).
        data = struct.pack("!BBH", data[0] & ~0x20, data[1], end // 4 - 1) + data[4:end]
    match packet := rtp.RtcpPacket.parse(data)[0]:
        case rtp.RtcpSrPacket() | rtp.RtcpRrPacket():
            control.sender = packet.ssrc
            control.blocks += [ReportBlock(**vars(block)) for block in packet.reports]
            if isinstance(packet, rtp.RtcpSrPacket):
                control.sender_info = SenderInfo(**vars(packet.sender_info))
        case rtp.RtcpByePacket():
            control.left += packet.sources


def _read_names(data: bytes) -> tuple[Talker, ...]:
    from aiortc import rtp

    packet, members = rtp.RtcpPacket.parse(data)[0], []
    assert isinstance(packet, rtp.RtcpSdesPacket)
    for chunk in packet.chunks:
        texts = {kind: value.decode(errors="replace") for kind, value in chunk.items}
        if uri := texts.get(items.CNAME):
            members.append(Talker(uri, texts.get(items.NAME) or None, chunk.ssrc))
    return tuple(members)


_read_own_name = functools.lru_cache(_REMEMBERED_NAMES)(_read_names)


def _read_extended(control: Control, packet: bytes) -> None:
    at = 8
    while at < len(packet):
        if packet[at] == 4:
            control.reference_time = _REFERENCE_TIME.unpack_from(packet, at)[2]
        elif packet[at] == 5:
            _, _, receiver, reference, delay = _ECHO.unpack_from(packet, at)
            control.echo = (receiver, reference + delay)
        at += 4 + 4 * int.from_bytes(packet[at + 2 : at + 4])


def _read_feedback(control: Control, packet: bytes) -> None:
    from aiortc import rtp

    kind = packet[0] & 0x1F
    control.wants_report |= kind == _REPORT_REQUEST
    if kind in (_NACK, _LOST_UPSTREAM):
        nack = rtp.RtcpRtpfbPacket.parse(packet[4 : 12 + 4 * MAX_NACKED], kind)
        numbers = [number % 2**16 for number in nack.lost[:MAX_NACKED]]
        control.repairs.append(Nack(nack.media_ssrc, numbers, gone=kind == _LOST_UPSTREAM))
