"""The RTCP side of a client: joining, staying, noticing a lost server, and the path's quality."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from ..floor.timers import Timers
from ..model import NEVER, Talker
from ..rtp import packets
from ..rtp.outgoing import OutgoingStream
from ..rtp.packets import Control, RtpPacket
from ..rtp.statistics import SourceStatistics
from .roster import Roster

MAX_BACK_OFF = 8.0
LOSS_REPORT_GAP = 1.0
REFUSALS = 3
PROBES = 6
"""Quick first reports on a signalled session, so that the server finds us behind NAT."""


@dataclass
class Membership:
    """Sends the reports, and calls `on_change` when the server appears or is lost."""

    me: Talker
    stream: OutgoingStream
    roster: Roster
    send: Callable[[bytes], None]
    on_change: Callable[[bool, float], None]
    ntp_time: Callable[[float], int]
    timers: Timers
    random: Random

    def __post_init__(self) -> None:
        self.joined = False
        self.extended_reports = False
        self.incoming = SourceStatistics()
        self.round_trip: float | None = None
        self.loss = 0.0
        """The share of packets recently lost, to us or from us."""
        self.report_at = NEVER
        self._reported_at = -NEVER
        self._heard_at = NEVER
        self._expects_answers = False
        self._was_joined = False
        self._attempts = self._refusals = self._probes_left = 0
        self._packets_at_reports = (0, 0)
        self._server_ssrc: int | None = None

    @property
    def deadline(self) -> float:
        return min(self.report_at, self._lost_at)

    @property
    def _lost_at(self) -> float:
        watching = self.joined and self._expects_answers
        return self._heard_at + self.timers.server_lost if watching else NEVER

    def start(self, now: float, *, signalled: bool) -> None:
        """A signalled session stands at once, and its server need not answer reports."""
        self._expects_answers = not signalled
        self._server_ssrc = None
        self._probes_left = PROBES if signalled else 0
        if signalled:
            self.heard(now)
        self._report(now)

    def leave(self, now: float) -> None:
        if self.report_at != NEVER:
            self._report(now, leaving=True)
        self.joined, self.report_at = False, NEVER

    def heard(self, now: float) -> None:
        """Any valid packet shows that the server is there."""
        self._heard_at, self._refusals = now, 0
        if not self.joined:
            self.joined = self._was_joined = True
            self._attempts = 0
            self.report_at = now + self._interval(now)
            self.on_change(True, now)

    def refused(self, now: float) -> None:
        """The system says that nothing listens at the server's port."""
        self._refusals += 1
        if self._refusals >= REFUSALS:
            self.lose(now)
        elif self.joined:
            self.report_at = min(self.report_at, now + self.timers.first_resend)

    def lose(self, now: float) -> None:
        if self.joined:
            self.joined = False
            self.roster.clear()
            self.report_at = now + self._interval(now)
            self.on_change(False, now)

    def receive_rtp(self, packet: RtpPacket, clock_rate: int, now: float) -> None:
        if self.incoming.add(packet, clock_rate, now):
            # Tell the talker soon, so that redundancy starts within this burst.
            self.report_at = min(self.report_at, max(now, self._reported_at + LOSS_REPORT_GAP))

    def receive_control(self, control: Control, now: float) -> None:
        self._probes_left = 0
        if control.echo and control.echo[0] == self.me.ssrc:
            self._expects_answers = True
            self._measure_round_trip(control.echo[1], now)
            if self._server_ssrc not in (None, control.sender):
                self.lose(now)  # It restarted, and knows nothing of our floor or call.
            self._server_ssrc = control.sender
        self.heard(now)
        if control.sender is not None and control.sender_info:
            self.incoming.note_sender_report(control.sender, control.sender_info.ntp_timestamp, now)
        for block in control.blocks:
            if block.ssrc == self.me.ssrc:
                self._note_loss(block)
                if block.lsr:
                    self._measure_round_trip(block.lsr + block.dlsr, now)
        for member in control.members:
            if member.ssrc != control.sender:
                self.roster.remember(member, now)
        for ssrc in control.left:
            self.roster.forget(ssrc)
        if control.sender is not None and control.sender in control.left:
            self.lose(now)

    def handle_timer(self, now: float) -> None:
        if now >= self._lost_at:
            self.lose(now)
        if now >= self.report_at:
            self._report(now)
            self.roster.expire(now)

    def _report(self, now: float, *, leaving: bool = False) -> None:
        ntp = self.ntp_time(now)
        # RFC 3550, 6.4: a sender is whoever has sent since the report before the last.
        is_sender = self.stream.packets > self._packets_at_reports[0]
        self._packets_at_reports = (self._packets_at_reports[1], self.stream.packets)
        block = self.incoming.report(now)
        if block:
            self._note_loss(block)
        report = packets.build_report(
            self.stream.ssrc,
            [self.me],
            sender_info=self.stream.sender_info(now, ntp) if is_sender else None,
            blocks=[block] if block else [],
            reference_time=ntp if self.extended_reports else None,
            left=[self.stream.ssrc] if leaving else [],
        )
        self._attempts += 1
        self._reported_at, self.report_at = now, now + self._interval(now)
        self.send(report)

    def _interval(self, now: float) -> float:
        timers = self.timers
        if not self._was_joined:
            return timers.first_resend
        if not self.joined:
            # Jittered, so that a restarted server is not met by every client at once.
            back_off = min(MAX_BACK_OFF, timers.resend * 2 ** min(self._attempts // 2, 8))
            return back_off * self.random.uniform(0.5, 1.0)
        self._attempts = 0
        if self._probes_left:
            self._probes_left -= 1
            return timers.first_resend
        if now > self._lost_at - timers.server_lost * 0.6:
            return timers.resend
        return timers.report * self.random.uniform(0.5, 1.5)

    def _note_loss(self, block: packets.ReportBlock) -> None:
        self.loss = max(block.fraction_lost / 256, 0.7 * self.loss)

    def _measure_round_trip(self, sent: int, now: float) -> None:
        ticks = packets.wrapped(packets.middle_bits(self.ntp_time(now)) - sent, 32)
        self.round_trip = max(0, ticks) / 2**16
