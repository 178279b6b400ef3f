"""A datagram as plain values."""

import dataclasses
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from .. import tbcp
from ..audio.codecs import CODECS, DIRECT_RTX
from ..model import Talker
from ..rtp import notices, packets
from ..tbcp import wire

Formats = Mapping[int, str]
"""The name of each payload type."""

_RETRANSMISSION = "rtx"
DIRECT_FORMATS: Formats = {
    **{codec.format.payload_type: name for name, codec in CODECS.items()},
    **dict.fromkeys(DIRECT_RTX.values(), _RETRANSMISSION),
}


def explain(datagram: bytes) -> list[dict[str, Any]]:
    """One dictionary, fit for JSON, for each packet in `datagram`. Raises ParseError."""
    return explain_with(datagram, DIRECT_FORMATS)


def explain_with(datagram: bytes, formats: Formats) -> list[dict[str, Any]]:
    parsed = packets.parse(datagram)
    if isinstance(parsed, packets.Control):
        return [_explain_control(packet) for packet in wire.split(datagram)]
    entry = {
        "type": "rtp",
        "ssrc": parsed.ssrc,
        "payload_type": parsed.payload_type,
        "codec": formats.get(parsed.payload_type),
        "sequence": parsed.sequence_number,
        "timestamp": parsed.timestamp,
        "marker": bool(parsed.marker),
        "bytes": len(parsed.payload),
    }
    if entry["codec"] == _RETRANSMISSION and len(parsed.payload) >= 2:
        del entry["codec"]
        entry |= {"type": "retransmission", "original": int.from_bytes(parsed.payload[:2])}
    return [entry]


def _explain_control(packet: bytes) -> dict[str, Any]:
    try:
        control = packets.parse(packet)
    except ValueError as error:
        return {"type": "malformed", "error": str(error)}
    if not isinstance(control, packets.Control):
        return {"type": "unknown", "packet_type": packet[1]}
    if control.messages:
        return _explain_message(control.messages[0])
    if control.repairs:
        return _explain_repair(int.from_bytes(packet[4:8]), control.repairs[0])
    if control.wants_report:
        ssrc, source = int.from_bytes(packet[4:8]), int.from_bytes(packet[8:12])
        return {"type": "report_request", "ssrc": ssrc, "talker_ssrc": source}
    if control.sender is not None:
        sent = dataclasses.asdict(control.sender_info) if control.sender_info else {}
        blocks = [dataclasses.asdict(block) for block in control.blocks]
        kind = "sender_report" if sent else "receiver_report"
        return {"type": kind, "ssrc": control.sender, **sent, "reports": blocks}
    if control.members:
        members = [{"ssrc": m.ssrc, "uri": m.uri, "name": m.name} for m in control.members]
        return {"type": "sdes", "members": members}
    if control.left:
        return {"type": "bye", "sources": control.left}
    if control.echo or control.reference_time is not None:
        return {"type": "extended_report", "ssrc": int.from_bytes(packet[4:8])}
    return {"type": "unknown", "packet_type": packet[1], "subtype": packet[0] & 0x1F}


def _explain_repair(ssrc: int, repair: packets.Nack | notices.Notice) -> dict[str, Any]:
    if isinstance(repair, packets.Nack):
        about = {"ssrc": ssrc, "talker_ssrc": repair.source, "missing": list(repair.numbers)}
        return {"type": "gone" if repair.gone else "nack"} | about
    values: dict[str, Any] = {"type": type(repair).__name__.lower(), "ssrc": ssrc}
    for name, value in vars(repair).items():
        if isinstance(value, Talker):
            values |= {"uri": value.uri, "name": value.name}
        elif value is not None:
            key = "talker_ssrc" if name == "ssrc" else name
            values[key] = list(value) if isinstance(value, tuple) else value
    return values


def _explain_message(message: tbcp.Message) -> dict[str, Any]:
    kind = re.sub("(?<=.)(?=[A-Z])", "_", type(message).__name__).lower()
    values: dict[str, Any] = {"type": kind}
    for field in sorted(dataclasses.fields(message), key=lambda field: field.kw_only is True):
        value = getattr(message, field.name)
        if isinstance(value, Enum):
            values |= {field.name: value.name.lower(), f"{field.name}_code": value.value}
        elif value is not None:
            values[field.name] = list(value) if isinstance(value, tuple) else value
    if isinstance(message, tbcp.Release):
        values["ignore_sequence"] = message.last_sequence is None
    if isinstance(message, tbcp.Deny | tbcp.Revoke):
        values["meaning"] = message.reason.sentence
    return values
