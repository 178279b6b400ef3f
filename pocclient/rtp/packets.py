"""RTP and RTCP datagrams. The one module that touches aiortc's packet classes."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field

from aiortc import rtp
from aiortc.rtp import RtcpReceiverInfo as ReportBlock
from aiortc.rtp import RtcpSenderInfo as SenderInfo
from aiortc.rtp import RtpPacket

from .. import tbcp
from ..errors import ParseError
from ..model import Talker
from ..tbcp import items, wire

__all__ = ["ReportBlock", "RtpPacket", "SenderInfo"]

MAX_DATAGRAM = 4096
MAX_CHUNKS = 31
_REPORT_TYPES = (rtp.RTCP_SR, rtp.RTCP_RR, rtp.RTCP_SDES, rtp.RTCP_BYE)
_NTP_EPOCH = 2_208_988_800

# RFC 3611: how a receiver that sends no audio learns the round trip.
_EXTENDED_REPORT = 207
_REFERENCE_TIME = struct.Struct("!BxHQ")
_ECHO = struct.Struct("!BxHIII")

_REPORT_REQUEST = 5  # RFC 6051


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
    messages: list[tbcp.Message] = field(default_factory=list)
    damaged: int = 0
    """Packets that were skipped as malformed."""


def ntp_time(unix_time: float) -> int:
    return int((unix_time + _NTP_EPOCH) * 2**32) % 2**64


def middle_bits(ntp: int) -> int:
    return ntp >> 16 & 0xFFFFFFFF


def wrapped(difference: int, bits: int) -> int:
    """The difference of two counters of this width, as the nearest signed number."""
    half = 1 << bits - 1
    return (difference + half) % (2 * half) - half


def is_rtcp(datagram: bytes) -> bool:
    return len(datagram) > 1 and 192 <= datagram[1] <= 223  # RFC 5761, section 4


def parse(datagram: bytes) -> RtpPacket | Control:
    """Raises ParseError if nothing in `datagram` can be used."""
    if len(datagram) > MAX_DATAGRAM:
        raise ParseError(f"the datagram is over the limit of {MAX_DATAGRAM} bytes")
    if is_rtcp(datagram):
        return _parse_control(datagram)
    try:
        return RtpPacket.parse(datagram)
    except (ValueError, struct.error) as error:
        raise ParseError(str(error)) from None


def build_report(
    ssrc: int,
    members: Sequence[Talker],
    *,
    sender_info: SenderInfo | None = None,
    blocks: Sequence[ReportBlock] = (),
    reference_time: int | None = None,
    echo: tuple[int, int] | None = None,
    left: Sequence[int] = (),
) -> bytes:
    """A compound packet: the report, SDES for `members` (the sender first), XR and BYE."""
    if sender_info:
        data = bytes(rtp.RtcpSrPacket(ssrc, sender_info, list(blocks)))
    else:
        data = bytes(rtp.RtcpRrPacket(ssrc, list(blocks)))
    data += bytes(rtp.RtcpSdesPacket([_chunk(member) for member in members]))
    extended = b""
    if reference_time is not None:
        extended += _REFERENCE_TIME.pack(4, 2, reference_time)
    if echo is not None:
        extended += _ECHO.pack(5, 3, *echo, 0)
    if extended:
        data += struct.pack("!BBHI", 0x80, _EXTENDED_REPORT, 1 + len(extended) // 4, ssrc)
    return data + extended + (bytes(rtp.RtcpByePacket(list(left))) if left else b"")


def build_report_request(ssrc: int, source: int) -> bytes:
    """Ask `source` for a report now. It is no longer than the shortest RTP packet."""
    return struct.pack("!BBHII", 0x80 | _REPORT_REQUEST, rtp.RTCP_RTPFB, 2, ssrc, source)


def _chunk(member: Talker) -> rtp.RtcpSourceInfo:
    texts = ((items.CNAME, member.uri), (items.NAME, member.name))
    described = [(kind, items.encode_text(text)) for kind, text in texts if text]
    return rtp.RtcpSourceInfo(member.ssrc or 0, described)


def _parse_control(datagram: bytes) -> Control:
    control = Control()
    packets = wire.split(datagram)
    for packet in packets:
        try:
            if message := wire.decode_packet(packet):
                control.messages.append(message)
            elif packet[1] in _REPORT_TYPES:
                _read_report(control, rtp.RtcpPacket.parse(packet)[0])
            elif packet[1] == _EXTENDED_REPORT:
                _read_extended(control, packet)
            elif packet[1] == rtp.RTCP_RTPFB and packet[0] & 0x1F == _REPORT_REQUEST:
                control.wants_report = True
        except (ValueError, struct.error) as error:
            control.damaged += 1
            if control.damaged == len(packets):
                raise ParseError(str(error)) from None
    return control


def _read_report(control: Control, packet: rtp.AnyRtcpPacket) -> None:
    match packet:
        case rtp.RtcpSrPacket() | rtp.RtcpRrPacket():
            control.sender = packet.ssrc
            control.blocks += packet.reports
            if isinstance(packet, rtp.RtcpSrPacket):
                control.sender_info = packet.sender_info
        case rtp.RtcpSdesPacket():
            for chunk in packet.chunks:
                texts = {kind: value.decode(errors="replace") for kind, value in chunk.items}
                if uri := texts.get(items.CNAME):
                    control.members.append(Talker(uri, texts.get(items.NAME) or None, chunk.ssrc))
        case rtp.RtcpByePacket():
            control.left += packet.sources


def _read_extended(control: Control, packet: bytes) -> None:
    at = 8
    while at < len(packet):
        if packet[at] == 4:
            control.reference_time = _REFERENCE_TIME.unpack_from(packet, at)[2]
        elif packet[at] == 5:
            _, _, receiver, reference, delay = _ECHO.unpack_from(packet, at)
            control.echo = (receiver, reference + delay)
        at += 4 + 4 * int.from_bytes(packet[at + 2 : at + 4])
