"""The numbering of the packets that we send."""

from random import Random

from .packets import RtpPacket, SenderInfo

SHORTEST_SILENCE = 0.002


class OutgoingStream:
    """One SSRC's sequence numbers and timestamps, which run on from burst to burst."""

    def __init__(self, ssrc: int, random: Random) -> None:
        self.ssrc = ssrc
        # Low enough that SRTP receivers cannot miss a wrap among the very first packets.
        self.last_sequence = random.getrandbits(15)
        self.packets = 0
        self._octets = 0
        self._timestamp = random.getrandbits(32)
        self._timestamp_due: float | None = None
        self._clock_rate = 0
        self._marker = False

    def begin_talkspurt(self, now: float, clock_rate: int) -> None:
        """Move the timestamp over the silence, and mark the next packet."""
        if self._timestamp_due is not None:
            # Never none, so that a listener who misses the marker can still see the seam.
            self._timestamp += round(max(SHORTEST_SILENCE, now - self._timestamp_due) * clock_rate)
        self._timestamp_due = now
        self._clock_rate = clock_rate
        self._marker = True

    def packet(self, payload_type: int, payload: bytes, ptime: int) -> bytes:
        """The next packet, holding `ptime` milliseconds."""
        assert self._timestamp_due is not None
        self.last_sequence = (self.last_sequence + 1) % 2**16
        packet = RtpPacket(
            payload_type,
            self._marker,
            self.last_sequence,
            self._timestamp % 2**32,
            self.ssrc,
            payload,
        )
        self._marker = False
        self._timestamp += self._clock_rate * ptime // 1000
        self._timestamp_due += ptime / 1000
        self.packets += 1
        self._octets += len(payload)
        return packet.serialize()

    def sender_info(self, now: float, ntp_time: int) -> SenderInfo:
        elapsed = 0.0 if self._timestamp_due is None else now - self._timestamp_due
        timestamp = self._timestamp + round(elapsed * self._clock_rate)
        return SenderInfo(ntp_time, timestamp % 2**32, self.packets % 2**32, self._octets % 2**32)
