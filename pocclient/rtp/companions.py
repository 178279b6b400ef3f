"""The payload types that travel beside the codecs: retransmissions and a phone's keys."""

from collections.abc import Mapping, Sequence

from ..model import PayloadFormat
from .sdp import Section

RETRANSMISSION = "rtx"  # RFC 4588
KEYS = "telephone-event"  # RFC 4733

OFFERED_KEYS = (
    PayloadFormat(KEYS, 101, 8000),
    PayloadFormat(KEYS, 102, 16000),
    PayloadFormat(KEYS, 103, 48000),
)


def retransmission_formats(
    formats: Sequence[PayloadFormat], numbers: Mapping[int, int]
) -> list[PayloadFormat]:
    """One for each of `formats` whose payload type has a retransmission type in `numbers`."""
    return [
        PayloadFormat(RETRANSMISSION, number, format.clock_rate, {"apt": str(format.payload_type)})
        for format in formats
        if (number := numbers.get(format.payload_type)) is not None
    ]


def retransmission_types(section: Section) -> dict[int, int]:
    """The retransmission type of each payload type for which `section` also takes a NACK."""
    asked, formats = _nacked(section), section.payload_formats()
    originals = {str(f.payload_type) for f in formats if f.codec != RETRANSMISSION}
    return {
        int(original): format.payload_type
        for format in formats
        if format.codec == RETRANSMISSION
        and (original := format.parameters.get("apt", "")) in originals
        and asked & {"*", original}
    }


def describe_nacks(
    formats: Sequence[PayloadFormat], offered: Section | None = None
) -> list[tuple[str, str]]:
    """The feedback that `formats` need. An answer adds none to the offer's (RFC 4585, 4.2)."""
    repaired = [format.parameters["apt"] for format in formats if format.codec == RETRANSMISSION]
    if repaired and (offered is None or "*" in _nacked(offered)):
        repaired = ["*"]
    return [("rtcp-fb", f"{number} nack") for number in repaired]


def agree_on_repair(
    ours: Section, theirs: Section, sending: Sequence[PayloadFormat]
) -> tuple[dict[int, int], dict[int, int]]:
    """An Agreement's `rtx_sending` and `rtx_receiving`: for the formats that both ends repair."""
    our_types, their_types = retransmission_types(ours), retransmission_types(theirs)
    own = [format for format in ours.payload_formats() if format.payload_type in our_types]
    pairs = [
        (mine.payload_type, other.payload_type)
        for other in sending
        for mine in own
        if mine.layout == other.layout and other.payload_type in their_types
    ]
    # Their numbers should be ours; where they are not, ours count for what we receive.
    receiving = {their_types[t]: t for _, t in pairs if str(their_types[t]) not in ours.formats}
    receiving |= {our_types[mine]: mine for mine, _ in pairs}
    return {other: their_types[other] for _, other in pairs}, receiving


def key_formats(section: Section) -> list[PayloadFormat]:
    """The formats of key presses in `section`. Without an fmtp they stand for the 16 keys."""
    found = (format for format in section.payload_formats() if format.codec == KEYS)
    return [PayloadFormat(KEYS, f.payload_type, f.clock_rate or 8000) for f in found]


def _nacked(section: Section) -> set[str]:
    feedback = [value.lower().split() for name, value in section.attributes if name == "rtcp-fb"]
    return {words[0] for words in feedback if words[1:] == ["nack"]}
