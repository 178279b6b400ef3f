"""How well one member's link works, from the reports that cross it."""

from dataclasses import dataclass, field

from ..rtp.packets import Control, ReportBlock, middle_bits, wrapped

MEMORY_PACKETS = 500
"""Loss is averaged over about this many."""
FIRST_REPORT_PACKETS = 50
"""The weight of a source's first report, which does not say how many packets it covers."""
MAX_ROUND_TRIP = 60.0


@dataclass
class Loss:
    """The recent loss in one direction."""

    fraction: float | None = None
    _latest: ReportBlock | None = None
    _packets: float = 0.0

    def note(self, block: ReportBlock) -> None:
        covered = FIRST_REPORT_PACKETS
        if self._latest and self._latest.ssrc == block.ssrc:
            covered = wrapped(block.highest_sequence - self._latest.highest_sequence, 16)
        self._latest = block
        if covered > 0:
            self._packets = min(MEMORY_PACKETS, self._packets + covered)
            before = self.fraction or 0.0
            weight = min(1.0, covered / self._packets)
            self.fraction = before + (block.fraction_lost / 256 - before) * weight


@dataclass
class LinkQuality:
    up: Loss = field(default_factory=Loss)
    down: Loss = field(default_factory=Loss)
    round_trip: float | None = None

    def note_report(self, report: Control, ntp_time: int) -> None:
        """Take a report from the member, which arrived at `ntp_time`."""
        if report.blocks:
            self.down.note(max(report.blocks, key=lambda block: block.fraction_lost))
        if report.echo:
            seconds = wrapped(middle_bits(ntp_time) - report.echo[1], 32) / 2**16
            if abs(seconds) < MAX_ROUND_TRIP:
                self.round_trip = max(0.0, seconds)
