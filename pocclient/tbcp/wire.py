"""Messages to bytes and back."""

import struct
from typing import Any

from ..errors import InvalidArgument, ParseError
from ..reasons import DenyReason, RevokeReason
from . import items
from .items import CNAME, NAME
from .messages import (
    Ack,
    Connect,
    Deny,
    Disconnect,
    Granted,
    Idle,
    Message,
    QueueStatus,
    QueueStatusRequest,
    Release,
    Request,
    RequestFor,
    Revoke,
    Subtype,
    Taken,
)
from .values import AckReason, Priority, SessionType

APP = 204
APP_NAME = b"PoC1"
_HEADER = struct.Struct("!BBHI4s")
_PADDING_BIT = 0x20
_IGNORE_BIT = 0x8000
_UNKNOWN_SSRC = 0xFFFFFFFF

# A Connect's content bits A to E and F, and its indications a to d.
_CONNECT_ITEMS = (
    (0x8000, "inviter_uri", CNAME),
    (0x4000, "inviter_name", NAME),
    (0x2000, "session_uri", CNAME),
    (0x1000, "group_name", NAME),
    (0x0800, "group_uri", CNAME),
)
_INVITED_BIT = 0x0400
_INDICATIONS = {
    "manual_answer_override": 0x80,
    "dispatch": 0x40,
    "dispatcher_role": 0x20,
    "subgroup": 0x10,
}


def encode(message: Message) -> bytes:
    """Return `message` as one RTCP APP packet."""
    try:
        subtype, body = _write_body(message)
        body = items.pad(body)
        return _HEADER.pack(0x80 | subtype, APP, 2 + len(body) // 4, message.ssrc, APP_NAME) + body
    except (struct.error, OverflowError, ValueError) as error:
        raise InvalidArgument(f"{message} does not fit the wire format: {error}.") from None


def decode(datagram: bytes) -> list[Message]:
    """Return the floor messages in `datagram`, skipping other packets. Raises ParseError."""
    return [message for packet in split(datagram) if (message := decode_packet(packet))]


def split(datagram: bytes) -> list[bytes]:
    """Cut a datagram into its RTCP packets. Raises ParseError."""
    if not datagram:
        raise ParseError("the datagram is empty")
    packets = []
    at = 0
    while at < len(datagram):
        if datagram[at] >> 6 != 2:
            raise ParseError(f"no RTCP version 2 header at byte {at}")
        end = at + 4 + 4 * int.from_bytes(datagram[at + 2 : at + 4])
        if end > len(datagram):
            raise ParseError(f"the RTCP packet at byte {at} is cut short")
        packets.append(datagram[at:end])
        at = end
    return packets


def decode_packet(packet: bytes) -> Message | None:
    """Decode one packet from `split`, or return None if it is no floor message that we know."""
    if packet[1] != APP:
        return None
    if len(packet) < _HEADER.size:
        raise ParseError("the APP packet has no name")
    first, _, _, ssrc, name = _HEADER.unpack_from(packet)
    if name != APP_NAME:
        return None
    body = packet[_HEADER.size :]
    if first & _PADDING_BIT and body and 0 < body[-1] <= len(body):
        body = body[: -body[-1]]
    subtype = first & 0x1F
    try:
        return _read_body(subtype, ssrc, body)
    except struct.error:
        raise ParseError(f"the {Subtype(subtype).name} message is cut short") from None


def _write_body(message: Message) -> tuple[Subtype, bytes]:
    match message:
        case Request():
            return Subtype.REQUEST, items.write_fields(message)
        case RequestFor():
            return Subtype.REQUEST_FOR, message.designated.to_bytes(4) + items.write_fields(message)
        case Granted():
            return Subtype.GRANTED, items.write_fields(message)
        case Taken():
            subtype = Subtype.TAKEN_WITH_ACK if message.wants_ack else Subtype.TAKEN
            return subtype, _write_taken(message)
        case Deny():
            return Subtype.DENY, items.write_item(message.reason, message.phrase)
        case Release(last_sequence=None):
            return Subtype.RELEASE, struct.pack("!HH", 0, _IGNORE_BIT)
        case Release():
            return Subtype.RELEASE, struct.pack("!HH", message.last_sequence, 0)
        case Idle():
            return Subtype.IDLE, b""
        case Revoke():
            wait = message.retry_after if message.reason == RevokeReason.TOO_LONG else 0
            return Subtype.REVOKE, struct.pack("!HH", message.reason, wait)
        case Ack():
            if message.reason >> 11:
                raise ValueError("the reason needs more than 11 bits")
            return Subtype.ACK, struct.pack("!H", message.subtype << 11 | message.reason)
        case QueueStatusRequest():
            return Subtype.QUEUE_STATUS_REQUEST, b""
        case QueueStatus():
            return Subtype.QUEUE_STATUS, struct.pack("!BH", message.priority, message.position)
        case Disconnect():
            return Subtype.DISCONNECT, b""
        case Connect():
            return Subtype.CONNECT, _write_connect(message)
    raise ValueError("it is not a floor message")


def _read_body(subtype: int, ssrc: int, body: bytes) -> Message | None:
    match subtype:
        case Subtype.REQUEST:
            return Request(ssrc, **items.read_fields(body, 0, Request))
        case Subtype.REQUEST_FOR:
            (designated,) = struct.unpack_from("!I", body)
            return RequestFor(ssrc, designated, **items.read_fields(body, 4, RequestFor))
        case Subtype.GRANTED:
            return Granted(ssrc, **items.read_fields(body, 0, Granted))
        case Subtype.TAKEN | Subtype.TAKEN_WITH_ACK:
            return _read_taken(ssrc, body, wants_ack=subtype == Subtype.TAKEN_WITH_ACK)
        case Subtype.DENY:
            reason, length = struct.unpack_from("!BB", body)
            phrase = body[2 : 2 + length] if 2 + length <= len(body) else b""
            return Deny(ssrc, DenyReason(reason), phrase.decode(errors="replace"))
        case Subtype.RELEASE:
            sequence, flags = struct.unpack_from("!HH", body)
            return Release(ssrc, None if flags & _IGNORE_BIT else sequence)
        case Subtype.IDLE:
            return Idle(ssrc)
        case Subtype.REVOKE:
            reason, extra = struct.unpack_from("!HH", body)
            wait = extra if reason == RevokeReason.TOO_LONG else 0
            return Revoke(ssrc, RevokeReason(reason), wait)
        case Subtype.ACK:
            (bits,) = struct.unpack_from("!H", body)
            return Ack(ssrc, bits >> 11, AckReason(bits & 0x7FF))
        case Subtype.QUEUE_STATUS_REQUEST:
            return QueueStatusRequest(ssrc)
        case Subtype.QUEUE_STATUS:
            priority, position = struct.unpack_from("!BH", body)
            return QueueStatus(ssrc, Priority(priority), position)
        case Subtype.DISCONNECT:
            return Disconnect(ssrc)
        case Subtype.CONNECT:
            return _read_connect(ssrc, body)
    return None


def _write_taken(message: Taken) -> bytes:
    talker = _UNKNOWN_SSRC if message.talker_ssrc is None else message.talker_ssrc
    body = talker.to_bytes(4) + items.write_item(CNAME, message.uri)
    fields = items.write_fields(message)
    # Wireshark wants a NAME, be it empty, before any fields and wherever the padding has room.
    if message.name or fields or -len(body) % 4 >= 2:
        body += items.write_item(NAME, message.name or "")
    return items.pad(body) + fields


def _read_taken(ssrc: int, body: bytes, *, wants_ack: bool) -> Taken:
    (talker,) = struct.unpack_from("!I", body)
    uri, at = items.read_item(body, 4, CNAME)
    if uri is None:
        # An older layout has no SSRC. An SSRC may start like an item, so it is tried second.
        talker = _UNKNOWN_SSRC
        uri, at = items.require_item(body, 0, CNAME, "talker's URI")
    name, at = items.read_item(body, at, NAME)
    fields = items.read_fields(body, at, Taken)
    talker_ssrc = None if talker == _UNKNOWN_SSRC else talker
    return Taken(ssrc, talker_ssrc, uri, name or None, wants_ack=wants_ack, **fields)


def _write_connect(message: Connect) -> bytes:
    content = _INVITED_BIT if message.invited else 0
    sdes = b""
    for bit, attribute, kind in _CONNECT_ITEMS:
        if (text := getattr(message, attribute)) is not None:
            content |= bit
            sdes += items.write_item(kind, text)
    sdes += b"".join(items.write_item(CNAME, uri) for uri in message.invited)
    indications = sum(bit for name, bit in _INDICATIONS.items() if getattr(message, name))
    head = struct.pack("!HBB", content, message.session_type, indications)
    return head + items.pad(sdes) + items.write_fields(message)


def _read_connect(ssrc: int, body: bytes) -> Connect:
    content, session_type, indications = struct.unpack_from("!HBB", body)
    values: dict[str, Any] = {name: bool(indications & bit) for name, bit in _INDICATIONS.items()}
    at = 4
    for bit, attribute, kind in _CONNECT_ITEMS:
        if content & bit:
            values[attribute], at = items.require_item(body, at, kind, f"announced {attribute}")
    invited = []
    while content & _INVITED_BIT:
        uri, at = items.read_item(body, at, CNAME)
        if not uri:
            break
        invited.append(uri)
    values |= items.read_fields(body, at, Connect)
    return Connect(ssrc, invited=tuple(invited), session_type=SessionType(session_type), **values)
