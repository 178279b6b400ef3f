"""The packets of one incoming burst, kept as they came. Playout and recordings read from here."""

import struct
from typing import NamedTuple

from ..model import NEVER, PayloadFormat, Talker
from .delay import DelayEstimator, QuickestTransit
from .packets import RtpPacket, wrapped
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


class Arrival(NamedTuple):
    sequence: int
    """Counted on past the 16-bit wrap."""
    start: float
    """Where the audio lies in the burst, in seconds."""
    play_at: float
    """When it should sound, by what was known as it arrived."""
    payload: bytes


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
        self.closed = False
        """No more packets will be added."""
        self.heard_out = False
        """A live listener has already reached the end."""
        self.last_arrival = 0.0
        self.delay = delay
        self._transit = QuickestTransit()
        self._size = 0
        self._newest_timestamp = first.timestamp
        self._newest_start = 0.0
        self._spacing = _LONGEST_PACKET / 2

    @property
    def lost(self) -> int:
        return self.highest - self.lowest + 1 - len(self.packets)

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

    def add(self, packet: RtpPacket, now: float) -> None:
        step, seconds = self._distance(packet)
        sequence = self.highest + step
        if sequence in self.packets or (step < 0 and not -_LONGEST_DELAY < seconds <= 0):
            return
        if step > 0:
            waited = now - self.last_arrival
            if not 0 <= seconds <= waited + step * _LONGEST_PACKET + 1:
                # The sender's timestamps jumped: go by our own clock instead.
                seconds = max(waited, min(self._spacing, 0.02))
            elif step == 1:
                self._spacing = min(seconds, _LONGEST_PACKET)
        start = self._newest_start + seconds
        if step > 0:
            self.highest, self._newest_start = sequence, start
            self._newest_timestamp = packet.timestamp
        self.lowest = min(self.lowest, sequence)
        quickest = self._transit.add(now - start)
        self.delay.add(now - start - quickest)
        play_at = start + quickest + self.delay.margin
        if not self.packets:
            # Without its marker, this one may have overtaken the burst's first.
            self.plays_from = play_at if packet.marker else max(play_at, now + _OPENING_WAIT)
        elif packet.marker and step < 0:
            self.plays_from = min(self.plays_from, max(now, play_at))
        self.packets[sequence] = _TIMES.pack(start, play_at) + packet.payload
        self.last_arrival = now
        self._size += len(packet.payload) + _PACKET_OVERHEAD

    def after(self, sequence: int | None) -> Arrival | None:
        """The first packet that follows `sequence`, or the first of all."""
        for number in range(self.lowest if sequence is None else sequence + 1, self.highest + 1):
            if stored := self.packets.get(number):
                start, play_at = _TIMES.unpack_from(stored)
                return Arrival(number, start, play_at, stored[_TIMES.size :])
        return None

    def _distance(self, packet: RtpPacket) -> tuple[int, float]:
        ticks = wrapped(packet.timestamp - self._newest_timestamp, 32)
        return wrapped(packet.sequence_number - self.highest, 16), ticks / self.format.clock_rate
