"""Loss and jitter of one source, as RFC 3550 reports them.

aiortc's own class reads the system clock, so it cannot be simulated.
"""

from .packets import ReportBlock, RtpPacket, middle_bits, wrapped

MAX_DROPOUT = 3000
MAX_MISORDER = 100


class SourceStatistics:
    """Follows the latest source, and starts over when that changes."""

    def __init__(self) -> None:
        self.ssrc: int | None = None
        self.jitter = 0.0
        """In seconds."""
        self._first = self._highest = self._received = 0
        self._expected_before = self._received_before = 0
        self._previous: tuple[float, int] | None = None
        self._clock_rate = 0
        self._after_stray: int | None = None
        self._sender_report: tuple[int, int, float] | None = None

    def add(self, packet: RtpPacket, clock_rate: int, now: float) -> bool:
        """Count `packet`, and return whether any before it are missing."""
        step = wrapped(packet.sequence_number - self._highest, 16)
        if packet.ssrc != self.ssrc or not -MAX_MISORDER < step < MAX_DROPOUT:
            if packet.ssrc == self.ssrc and packet.sequence_number != self._after_stray:
                # It takes two in a row to tell new numbers from a stray (RFC 3550, A.1).
                self._after_stray = (packet.sequence_number + 1) % 2**16
                return False
            self._after_stray = None
            self.ssrc, self._previous, step = packet.ssrc, None, 0
            self._first = self._highest = packet.sequence_number
            self._received = self._expected_before = self._received_before = 0
        self._highest += max(step, 0)
        self._received += 1
        if self._previous and not packet.marker and clock_rate == self._clock_rate:
            spacing = wrapped(packet.timestamp - self._previous[1], 32) / clock_rate
            self.jitter += (min(1.0, abs(now - self._previous[0] - spacing)) - self.jitter) / 16
        self._previous, self._clock_rate = (now, packet.timestamp), clock_rate
        return step > 1

    def note_sender_report(self, ssrc: int, ntp_time: int, now: float) -> None:
        self._sender_report = (ssrc, middle_bits(ntp_time), now)

    def report(self, now: float) -> ReportBlock | None:
        """Describe the time since the last call; None if nothing arrived in it."""
        if self.ssrc is None or self._received == self._received_before:
            return None
        expected = self._highest - self._first + 1
        due = expected - self._expected_before
        missing = due - (self._received - self._received_before)
        self._expected_before, self._received_before = expected, self._received
        last_report = delay = 0
        if self._sender_report and self._sender_report[0] == self.ssrc:
            last_report = self._sender_report[1]
            delay = round((now - self._sender_report[2]) * 2**16) % 2**32
        return ReportBlock(
            ssrc=self.ssrc,
            fraction_lost=256 * missing // due if missing > 0 else 0,
            packets_lost=max(-(2**23), min(2**23 - 1, expected - self._received)),
            highest_sequence=self._highest % 2**32,
            jitter=round(self.jitter * self._clock_rate),
            lsr=last_report,
            dlsr=delay,
        )
