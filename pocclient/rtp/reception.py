"""The packets of one incoming burst, kept as they came. Playout and recordings read from here."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from ..model import NEVER, PayloadFormat, Talker
from .delay import DelayEstimator, QuickestTransit
from .packets import RtpPacket, wrapped
from .repair.requester import Requester
from .statistics import MAX_DROPOUT

MAX_SECONDS = 300.0
MAX_BYTES = 8_000_000
"""Past either limit, the talk goes on in a new burst."""
_PACKET_OVERHEAD = 150
_TIMES = struct.Struct("dd")
_LONGEST_PACKET = 0.4
_LONGEST_DELAY = 10.0
_OPENING_WAIT = 0.04
_STRAGGLER_WAIT = 0.04
FADE = 0.13
"""Random loss seldom makes a hole this long."""


class Arrival(NamedTuple):
    sequence: int
    """Counted on past the 16-bit wrap."""
    start: float
    """Where the audio lies in the burst, in seconds."""
    play_at: float
    """When it should sound, by what was known as it arrived."""
    payload: bytes
    lost: int
    """How many packets are missing before it."""


@dataclass
class Finish:
    """When a live listener who had fallen behind came to the end of a burst."""

    at: float = -NEVER


class Reception:
    """One talker's packets in one format, with wraps, repeats and timestamp jumps ironed out."""

    def __init__(
        self, talker: Talker, format: PayloadFormat, first: RtpPacket, delay: DelayEstimator
    ) -> None:
        self.talker = talker
        self.format = format
        self.ssrc = first.ssrc
        # As bytes: objects would set off full garbage collections, which stall the audio.
        self.packets: dict[int, bytes] = {}
        self.lowest = self.highest = first.sequence_number
        self.plays_from = NEVER
        self.ended_at = NEVER
        """When we learnt that the talker had stopped; packets may still be on their way."""
        self.sealed = False
        """No more packets are expected, but for repairs."""
        self.gaps: Requester | None = None
        """Set while missing packets can be asked for."""
        self.finish, self.previous = Finish(), Finish()
        self.heard_out = False
        """A live listener has already reached the end."""
        self.last_arrival = 0.0
        self.repairable = False
        self.repaired = 0
        self.late = False
        self.age = 0.0
        """How long before its first packet a late burst was said."""
        self.behind = 0.0
        self._expected = 0
        self.delay = delay
        self._transit = QuickestTransit()
        self._size = 0
        self._newest_timestamp = first.timestamp
        self._newest = first.sequence_number
        """The last packet that has audio."""
        self._newest_start = self._newest_at = 0.0
        self._spacing = _LONGEST_PACKET / 2
        self._packet_time = 0.0

    @property
    def mending(self) -> bool:
        return self.gaps is not None and not self.gaps.complete

    @property
    def closed(self) -> bool:
        """No more packets will be added."""
        return self.sealed and not self.mending

    @property
    def lost(self) -> int:
        known = self.gaps.highest - self.gaps.lowest + 1 if self.gaps else self._expected
        return max(known, self.highest - self.lowest + 1) - len(self.packets)

    @property
    def duration(self) -> float:
        first = self.after(None)
        return self._newest_start + (self._packet_time or 0.02) - first.start if first else 0.0

    @property
    def heard_out_at(self) -> float:
        """When a live listener stops waiting for more."""
        return max(self.ended_at, self.last_arrival) + self.delay.margin + _STRAGGLER_WAIT

    @property
    def full(self) -> bool:
        return self._size >= MAX_BYTES or self._newest_start >= MAX_SECONDS

    def fits(self, packet: RtpPacket) -> bool:
        """Whether `packet` is from the same stream."""
        return (
            packet.ssrc == self.ssrc
            and packet.payload_type == self.format.payload_type
            and abs(wrapped(packet.sequence_number - self.highest, 16)) < MAX_DROPOUT
        )

    def is_next(self, packet: RtpPacket) -> bool:
        return (
            packet.sequence_number == (self.highest + 1) % 2**16
            and packet.ssrc == self.ssrc
            and packet.payload_type == self.format.payload_type
            and bool(packet.payload)
            and not self.full
        )

    def has_begun_by(self, packet: RtpPacket) -> bool:
        return self.fits(packet) and wrapped(packet.sequence_number - self.lowest, 16) >= 0

    def has_passed(self, packet: RtpPacket) -> bool:
        return wrapped(packet.sequence_number - self.highest, 16) <= 0

    def is_straggler(self, packet: RtpPacket) -> bool:
        """Whether `packet` belongs here even though the burst is said to be over."""
        step, seconds = self._distance(packet)
        if step <= 0:
            return self.fits(packet) and -_LONGEST_DELAY < seconds <= 0
        unbroken = step <= 10 and 0 <= seconds <= step * self._spacing + 0.001
        return self.fits(packet) and unbroken and not packet.marker

    def mend_with(self, gaps: Requester) -> None:
        self.gaps, self.repairable = gaps, True

    def stop_mending(self) -> None:
        self._expected, self.gaps = self.lost + len(self.packets), None

    def awaits(self, sequence: int | None, following: int | None = None) -> bool:
        """Whether a repair may yet bring something between two packets, or beyond an end."""
        gaps = self.gaps
        if gaps is None:
            return False
        if sequence is None:
            return not gaps.head_known or gaps.lacks(self.lowest - 1)
        return any(map(gaps.lacks, range(sequence + 1, following or sequence + 2)))

    def add(self, packet: RtpPacket, now: float, *, resent: bool = False) -> None:
        """A packet with no payload only takes up its number, as DTMF or comfort noise does."""
        step, seconds = self._distance(packet)
        sequence = self.highest + step
        if self.gaps is not None:
            self.gaps.arrived(sequence, now, resent=resent)
        reach = MAX_SECONDS if resent else _LONGEST_DELAY
        is_misplaced = sequence < self._newest and not -reach < seconds <= 0
        if sequence in self.packets or (is_misplaced and packet.payload):
            return
        self.lowest, self.highest = min(self.lowest, sequence), max(self.highest, sequence)
        stored = b""
        if packet.payload:
            start = self._newest_start + seconds
            if sequence > self._newest:
                start = self._advance(packet, max(1, step), seconds, now)
            if sequence >= self._newest:
                self._newest, self._newest_at = sequence, now
            stored = _TIMES.pack(start, self._time(packet, start, now, resent)) + packet.payload
        self.packets[sequence] = stored
        self.repaired += resent
        self.last_arrival = now
        self._size += len(packet.payload) + _PACKET_OVERHEAD

    def after(self, sequence: int | None) -> Arrival | None:
        """The first packet with audio that follows `sequence`, or the first of all."""
        lost = 0
        for number in range(self.lowest if sequence is None else sequence + 1, self.highest + 1):
            if stored := self.packets.get(number):
                start, play_at = _TIMES.unpack_from(stored)
                return Arrival(number, start, play_at, stored[_TIMES.size :], lost)
            lost += stored is None
        return None

    def _advance(self, packet: RtpPacket, step: int, seconds: float, now: float) -> float:
        """Return where a packet newer than all the others starts."""
        waited = now - self._newest_at
        if not 0 <= seconds <= waited + step * _LONGEST_PACKET + (MAX_SECONDS if self.late else 1):
            # The sender's timestamps jumped: go by our own clock instead.
            seconds = max(waited, min(self._spacing, 0.02))
        elif step == 1:
            self._spacing = min(seconds, _LONGEST_PACKET)
            self._packet_time = min(self._packet_time or NEVER, self._spacing)
            if self.gaps is not None:
                self.gaps.spacing = self._packet_time
        elif self.gaps is not None and not self.late and seconds * (1 - 1 / step) > FADE:
            self.delay.expect_fades(seconds + self.gaps.path.retry, now)
        self._newest_start += seconds
        self._newest_timestamp = packet.timestamp
        return self._newest_start

    def _time(self, packet: RtpPacket, start: float, now: float, resent: bool) -> float:
        """Return when `packet` should sound. A repair says nothing about the path's delay."""
        first = self.plays_from == NEVER
        if first or not (resent or self.late):
            self._transit.add(now - start)
            self.delay.add(now - start - self._transit.value, now)
        play_at = start + self._transit.value + self.delay.margin
        if first:
            # Without its marker, this one may have overtaken the burst's first.
            self.plays_from = play_at if packet.marker else max(play_at, now + _OPENING_WAIT)
        elif packet.marker and start < self._newest_start:
            self.plays_from = min(self.plays_from, max(now, play_at))
        return play_at

    def _distance(self, packet: RtpPacket) -> tuple[int, float]:
        ticks = wrapped(packet.timestamp - self._newest_timestamp, 32)
        return wrapped(packet.sequence_number - self.highest, 16), ticks / self.format.clock_rate
