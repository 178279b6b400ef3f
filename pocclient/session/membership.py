"""The RTCP side of a client: joining, staying, noticing a lost server, and the path's quality."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

from ..floor.timers import Timers
from ..model import NEVER, Talker
from ..rtp import packets
from ..rtp.outgoing import OutgoingStream
from ..rtp.packets import Control, RtpPacket
from ..rtp.statistics import SourceStatistics
from .roster import Roster

LOSS_REPORT_GAP = 1.0
REQUESTED_REPORT_GAP = 0.05
REFUSALS = 3
PROBES = 6
"""Quick reports when the path is new, so that the server finds us behind NAT."""
QUIET = 0.5
"""Audio that stops for this long may be going to a port that our NAT has forgotten."""
LONGEST_ROUND_TRIP = 1.0
ANSWER_SECONDS = 1.0
CHECK_SECONDS = 4.0
"""How long a path that is in doubt has to show that it works. A floor lasts no longer unused."""
EAGER_SECONDS = 60.0
"""For this long the server keeps what we miss, and we look for it more often."""
EAGER_GAP, PATIENT_GAP = 0.8, 3.0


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
        self.in_doubt = False
        """The server owes us an answer, and it is urgent or overdue."""
        self.extended_reports = False
        self.needs_proof = False
        """A signalled session stands only when its server answers, if it has promised to."""
        self.seen_as = self.me
        """Who the server tells the others that we are."""
        self.incoming = SourceStatistics()
        self.round_trip: float | None = None
        self.loss = 0.0
        """The share of packets recently lost, to us or from us."""
        self.report_at = NEVER
        """When to see whether a report is due."""
        self._due_at = self._quiet_at = self._overdue_at = self._lost_at = NEVER
        self._reported_at = -NEVER
        self._missing_since = NEVER
        self._signalled = self._expects_answers = self._answers_at_once = self._was_joined = False
        self._refusals = self._probes_left = 0
        self._packets_at_reports = (0, 0)
        self._server_ssrc: int | None = None
        self._floor_ssrc: int | None = None
        self._reference: int | None = None
        self._to_echo: tuple[int, int] | None = None
        self._to_echo_since = 0.0

    @property
    def deadline(self) -> float:
        return min(self.report_at, self._lost_at)

    def start(self, now: float, *, signalled: bool) -> None:
        """Without `needs_proof`, a signalled session stands at once."""
        promised = not signalled or (self.needs_proof and self.extended_reports)
        if not self.joined:
            self._expects_answers, self._answers_at_once = promised, not signalled
            self._missing_since = min(self._missing_since, now)
        self._signalled, self._server_ssrc = signalled, None
        self._probes_left = PROBES if signalled else 0
        if not promised:
            self.heard(now)
        self._report(now)

    def expect_answers(self, now: float) -> None:
        """Hold the server to its promise from now on, though it has not answered yet."""
        self._expects_answers |= self.extended_reports
        self.heard(now)

    def stop(self) -> None:
        """Send no more reports, and no BYE: we mean to come back."""
        self.report_at = self._due_at = self._quiet_at = self._overdue_at = self._lost_at = NEVER
        self.in_doubt = False

    def leave(self, now: float) -> None:
        if self.report_at != NEVER:
            self._report(now, leaving=True)
        self.stop()
        self.joined = False

    def check(self, now: float) -> None:
        """The path may have changed under us: show the server where we are, and expect it soon."""
        if self.report_at == NEVER:
            return
        self._allow_for_stall(now)
        if self.joined and self._answers_at_once:
            self.in_doubt, self._lost_at = True, min(self._lost_at, now + CHECK_SECONDS)
        self._probes_left = PROBES if self.joined else 1
        self._report(now)

    @property
    def answer_time(self) -> float:
        """The round trip to allow for. One that was measured across a stall is far too long."""
        return min(self.round_trip or 0.0, LONGEST_ROUND_TRIP)

    def heard(self, now: float) -> None:
        """Any valid packet shows that the server is there."""
        self._refusals = 0
        self._lost_at = now + self.timers.server_lost if self._expects_answers else NEVER
        if not self.joined:
            self.joined = self._was_joined = True
            self._missing_since = NEVER
            self._schedule(now + self._interval(now))
            self.on_change(True, now)

    def refused(self, now: float) -> None:
        """The system says that nothing listens at the server's port."""
        self._refusals += 1
        if self._refusals >= REFUSALS:
            self.lose(now)
        elif self.joined:
            self._hasten(now + self.timers.first_resend)

    def lose(self, now: float) -> None:
        if self.joined:
            self.stop()
            self.joined, self._missing_since, self._probes_left = False, now, 0
            self.roster.clear()
            self._schedule(now + self._interval(now))
            self.on_change(False, now)

    def receive_rtp(self, packet: RtpPacket, clock_rate: int, now: float) -> None:
        if self.incoming.add(packet, clock_rate, now):
            # Tell the talker soon, so that redundancy starts within this burst.
            self._hasten(max(now, self._reported_at + LOSS_REPORT_GAP))
        if self._answers_at_once:
            self._quiet_at = now + QUIET
            self.report_at = min(self.report_at, self._quiet_at)

    def receive_control(self, control: Control, now: float) -> None:
        if control.wants_report:
            # It does not know us at this address, so this is no sign that all is well.
            self._hasten(max(now, self._reported_at + REQUESTED_REPORT_GAP))
            return
        self._probes_left, self._overdue_at, self.in_doubt = 0, NEVER, False
        for message in control.messages:
            # A restarted server may call us before it answers a report.
            if self._floor_ssrc == self._server_ssrc is not None:
                self._note_server(message.ssrc, now)
            self._floor_ssrc = message.ssrc
        if control.echo and control.echo[0] == self.me.ssrc:
            self._note_echo(control.echo[1], control.sender, now)
        if control.sender is not None and control.reference_time is not None:
            self._to_echo = (control.sender, packets.middle_bits(control.reference_time))
            self._to_echo_since = now
        self._note_members(control, now)
        if control.sender is not None and control.sender_info:
            self.incoming.note_sender_report(control.sender, control.sender_info.ntp_timestamp, now)
        for block in control.blocks:
            if block.ssrc == self.me.ssrc:
                self._note_loss(block)
                if block.lsr:
                    self._measure_round_trip(block.lsr + block.dlsr, now)
        if control.sender is not None and control.sender in control.left:
            # In a call a BYE ends a source; only the signalling ends the call.
            (self.check if self._signalled else self.lose)(now)

    def handle_timer(self, now: float) -> None:
        self._allow_for_stall(now)
        if now >= self._lost_at:
            self.lose(now)
        if now < self.report_at:
            return
        self.in_doubt |= now >= self._overdue_at
        if now >= min(self._due_at, self._quiet_at, self._overdue_at):
            self._report(now)
            self.roster.expire(now)
        else:
            self._schedule(self._due_at)

    def _allow_for_stall(self, now: float) -> None:
        """While our loop was blocked the server was asked nothing, so it has not been silent."""
        if now > self.deadline + ANSWER_SECONDS:
            self._lost_at = max(self._lost_at, now + CHECK_SECONDS)

    def _note_echo(self, reference: int, sender: int | None, now: float) -> None:
        self._expects_answers = True
        self._answers_at_once |= reference == self._reference  # It added no delay of its own.
        self._measure_round_trip(reference, now)
        self._note_server(sender, now)

    def _note_server(self, sender: int | None, now: float) -> None:
        if self._server_ssrc not in (None, sender) and not self._signalled:
            self.lose(now)  # It restarted, and knows nothing of our floor or call.
        self._server_ssrc = sender

    def _note_members(self, control: Control, now: float) -> None:
        others = [member for member in control.members if member.ssrc != control.sender]
        for member in others:
            if member.ssrc == self.me.ssrc:
                is_alias = (member.uri or "").endswith("@anonymous.invalid")
                self.seen_as = replace(member, anonymous=is_alias)
        self.heard(now)
        for member in others:
            self.roster.remember(member, now)
        for ssrc in control.left:
            self.roster.forget(ssrc)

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
            echo=self._to_echo,
            held=now - self._to_echo_since,
            left=[self.stream.ssrc] if leaving else [],
        )
        self._to_echo = None
        self._reported_at, self._reference, self._quiet_at = now, packets.middle_bits(ntp), NEVER
        if self.joined and self._answers_at_once:
            wait = self.timers.resend if self.in_doubt else ANSWER_SECONDS + self.answer_time
            overdue = self._overdue_at if now < self._overdue_at else NEVER
            self._overdue_at = min(overdue, now + wait)
        self._schedule(now + self._interval(now))
        self.send(report)

    def _schedule(self, due: float) -> None:
        self._due_at, self.report_at = due, min(due, self._quiet_at, self._overdue_at)

    def _hasten(self, due: float) -> None:
        if self.report_at != NEVER:
            self._schedule(min(self._due_at, due))

    def _interval(self, now: float) -> float:
        timers = self.timers
        if self._probes_left:
            self._probes_left -= 1
            return timers.first_resend
        if self.joined:
            if now > self._lost_at - timers.server_lost * 0.6:
                return timers.resend
            return timers.report * self.random.uniform(0.5, 1.5)
        missing = now - self._missing_since
        if not self._was_joined and missing < timers.join:
            return timers.first_resend
        # Jittered, so that a restarted server is not met by every client at once.
        return (EAGER_GAP if missing < EAGER_SECONDS else PATIENT_GAP) * self.random.uniform(0.5, 1)

    def _note_loss(self, block: packets.ReportBlock) -> None:
        self.loss = max(block.fraction_lost / 256, 0.7 * self.loss)

    def _measure_round_trip(self, sent: int, now: float) -> None:
        ticks = packets.wrapped(packets.middle_bits(self.ntp_time(now)) - sent, 32)
        self.round_trip = max(0, ticks) / 2**16
