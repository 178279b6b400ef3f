"""Retransmissions to one peer (RFC 4588), paced so that they never crowd out live audio."""

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from ...model import NEVER
from ..packets import MAX_NACKED, RtpPacket
from .history import History

SPEED = 4.0
"""Audio is resent at most this many times faster than it was spoken."""
HEAD_START = 0.3
"""But this many seconds of it may go at once, so that a short fade is mended in one round trip."""
CROSSING = 0.06
"""A request that comes this soon after we sent the packet has crossed it on the way."""
MAX_OUTLETS = 8
MAX_SOURCES = 2048
_SSRC_MASK = 0x52545821


def companion(ssrc: int) -> int:
    """The SSRC under which we resend a source's packets; and, given that, the source's."""
    return ssrc ^ _SSRC_MASK


def original_number(retransmission: RtpPacket) -> int:
    return int.from_bytes(retransmission.payload[:2])


def restore(retransmission: RtpPacket, payload_type: int, ssrc: int) -> RtpPacket:
    """The packet that a retransmission stands for."""
    number, timestamp = original_number(retransmission), retransmission.timestamp
    payload = retransmission.payload[2:]
    return RtpPacket(payload_type, retransmission.marker, number, timestamp, ssrc, payload)


@dataclass(eq=False)
class Outlet:
    """A history as one peer knows it."""

    history: History
    payload_type: int
    """For its retransmissions."""
    offset: int = 0
    """What was added to the sequence numbers on their way to the peer."""
    rank: int = 0
    """The highest is served first."""


@dataclass
class _Backlog:
    queue: list[int] = field(default_factory=list)
    members: set[int] = field(default_factory=set)


class Resender:
    """Call `pump` at `deadline`."""

    def __init__(self, send: Callable[[bytes], None]) -> None:
        self.sent = 0
        self._send = send
        self._backlogs: dict[Outlet, _Backlog] = {}
        self._just_sent: dict[tuple[Outlet, int], float] = {}
        self._sequences: dict[int, int] = {}
        self._busy_until = -NEVER

    @property
    def deadline(self) -> float:
        return self._busy_until - HEAD_START / SPEED if self._backlogs else NEVER

    def want(self, outlet: Outlet, numbers: Iterable[int], now: float) -> None:
        """Queue packets, by the history's own numbers."""
        if outlet not in self._backlogs and len(self._backlogs) >= MAX_OUTLETS:
            return
        backlog = self._backlogs.get(outlet) or _Backlog()
        crossed = {
            number
            for (source, number), at in self._just_sent.items()
            if source is outlet and at > now - CROSSING
        }
        for number in sorted(set(numbers) - backlog.members - crossed):
            if len(backlog.queue) < MAX_NACKED:
                backlog.members.add(number)
                heapq.heappush(backlog.queue, number)
        if backlog.queue:
            self._backlogs[outlet] = backlog
            self._busy_until = max(self._busy_until, now)

    def clear(self) -> None:
        self._backlogs.clear()
        self._just_sent.clear()

    def pump(self, now: float, most: int = MAX_NACKED) -> int:
        """Send what is due, oldest first, and return how many packets that was."""
        count = 0
        while count < most and now >= self.deadline:
            outlet = max(self._backlogs, key=lambda outlet: outlet.rank)
            backlog = self._backlogs[outlet]
            backlog.members.remove(number := heapq.heappop(backlog.queue))
            if not backlog.queue:
                del self._backlogs[outlet]
            if packet := outlet.history.get(number):
                self._resend(packet, outlet)
                self._busy_until = max(self._busy_until, now) + outlet.history.spacing / SPEED
                self._just_sent[outlet, number] = now
                count += 1
        while self._just_sent and next(iter(self._just_sent.values())) < now - CROSSING:
            del self._just_sent[next(iter(self._just_sent))]
        return count

    def _resend(self, packet: RtpPacket, outlet: Outlet) -> None:
        ssrc = companion(packet.ssrc)
        # A source is never forgotten, since SRTP would take its numbers for replays.
        if ssrc not in self._sequences and len(self._sequences) >= MAX_SOURCES:
            return
        sequence = self._sequences[ssrc] = (self._sequences.get(ssrc, ssrc % 2**15) + 1) % 2**16
        original = (packet.sequence_number + outlet.offset) % 2**16
        header = outlet.payload_type, packet.marker, sequence, packet.timestamp, ssrc
        self._send(RtpPacket(*header, original.to_bytes(2) + packet.payload).serialize())
        self.sent += 1
