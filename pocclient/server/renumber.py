"""Sequence numbers without long gaps, for one SRTP listener."""

from dataclasses import dataclass

from ..rtp.packets import wrapped

ABSENCE = 5.0


@dataclass
class _Source:
    offset: int
    highest: int
    seen_at: float


class Renumberer:
    """SRTP cannot bridge 32,768 missed packets, as when a member is away from a group."""

    def __init__(self) -> None:
        self._sources: dict[bytes, _Source] = {}

    def __len__(self) -> int:
        return len(self._sources)

    def apply(self, packet: bytes, now: float) -> bytes:
        sequence = int.from_bytes(packet[2:4])
        source = self._sources.setdefault(packet[8:12], _Source(0, sequence, now))
        if now > source.seen_at + ABSENCE:
            source.offset = source.highest + 1 - sequence
        sequence = (sequence + source.offset) % 2**16
        if wrapped(sequence - source.highest, 16) > 0:
            source.highest = sequence
        source.seen_at = now
        return packet[:2] + sequence.to_bytes(2) + packet[4:]
