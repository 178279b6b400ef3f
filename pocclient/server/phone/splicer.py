"""Joins stretches of RTP from any sources into one stream."""

from random import Random

from ...model import NEVER, PayloadFormat
from ...rtp.packets import RtpPacket, SenderInfo, wrapped

MAX_STEP = 100
MAX_DRIFT = 1.0
"""Sequence numbers or timestamps that jump further than these are a new stream's."""
MAX_OVERTAKEN = 0.25
"""After a longer silence, a marked packet with an old number is from a sender that began anew."""


class Splicer:
    """One SSRC, whose numbers run on. Within a stretch, loss and reordering show as they came."""

    def __init__(self, ssrc: int, random: Random) -> None:
        self.ssrc = ssrc
        self.source: int | None = None
        """The SSRC that the newest packet came with."""
        # Low enough that SRTP receivers cannot miss a wrap among the very first packets.
        self._sequence = random.getrandbits(15)
        self._timestamp = random.getrandbits(32)
        self._sent_at = NEVER
        self._clock_rate = self._packets = self._octets = 0
        self._previous: RtpPacket | None = None
        """The newest of this stretch, as it came."""
        self._reach = 0
        """How far before it a late packet can still be given its place."""

    def cut(self) -> None:
        """Let the next packet begin a new stretch."""
        self._previous = None

    def skip(self, packet: RtpPacket) -> None:
        """Close the hole that `packet`, which holds no speech, would leave."""
        previous = self._previous
        if previous and packet.ssrc == previous.ssrc:
            step = wrapped(packet.sequence_number - previous.sequence_number, 16)
            if 0 < step < MAX_STEP:
                # Packets that are lost around it were most likely of its own kind.
                previous.sequence_number, self._reach = packet.sequence_number, 0

    def add(self, packet: RtpPacket, format: PayloadFormat, ptime: int, now: float) -> bytes | None:
        """`packet` as part of the stream, or None if it is too late to have a place."""
        distance = self._distance(packet, format.clock_rate, now)
        marker = packet.marker or distance is None
        step, ticks = distance or (1, self._ticks_until(now, format.clock_rate, ptime))
        if step <= 0 and not 0 < -step < self._reach:
            return None
        sequence, timestamp = (self._sequence + step) % 2**16, (self._timestamp + ticks) % 2**32
        if step > 0:
            self._reach = self._reach + step if distance else 1
            self._sequence, self._timestamp, self._sent_at = sequence, timestamp, now
            self._previous, self._clock_rate, self.source = packet, format.clock_rate, packet.ssrc
        self._packets += 1
        self._octets += len(packet.payload)
        header = (format.payload_type, marker, sequence, timestamp, self.ssrc)
        return RtpPacket(*header, packet.payload).serialize()

    def sender_info(self, now: float, ntp_time: int) -> SenderInfo | None:
        if not self._packets:
            return None
        timestamp = self._timestamp + round((now - self._sent_at) * self._clock_rate)
        return SenderInfo(ntp_time, timestamp % 2**32, self._packets % 2**32, self._octets % 2**32)

    def _distance(self, packet: RtpPacket, clock_rate: int, now: float) -> tuple[int, int] | None:
        """In packets and ticks from the newest, if `packet` is of the same stretch."""
        previous = self._previous
        if previous is None or (previous.ssrc, self._clock_rate) != (packet.ssrc, clock_rate):
            return None
        step = wrapped(packet.sequence_number - previous.sequence_number, 16)
        ticks = wrapped(packet.timestamp - previous.timestamp, 32)
        if step <= 0:
            begins_anew = packet.marker and now > self._sent_at + MAX_OVERTAKEN
            return (step, ticks) if step > -MAX_STEP and ticks <= 0 and not begins_anew else None
        on_time = abs(ticks / clock_rate - (now - self._sent_at)) < MAX_DRIFT
        return (step, ticks) if step < MAX_STEP and ticks >= 0 and on_time else None

    def _ticks_until(self, now: float, clock_rate: int, ptime: int) -> int:
        """The silence, in whole packets."""
        count = 1 if self._sent_at == NEVER else round(1000 * (now - self._sent_at) / ptime)
        return max(1, count) * ptime * clock_rate // 1000
