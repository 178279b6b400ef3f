"""One group, without sockets or a clock: members' datagrams and `now` go in."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from random import Random

from .. import tbcp
from ..errors import ParseError
from ..model import ANONYMOUS_URI, NEVER, Call, Channel, Talker
from ..rtp import packets
from ..rtp.notices import Hello, Notice, Span
from ..rtp.packets import Control, Nack, RtpPacket
from ..tbcp import SessionType
from . import journal
from .arbiter import Arbiter
from .intake import Intake
from .invitation import connect_for, new_session_uri
from .member import Member
from .policy import Policy, Rights
from .relay import Relay
from .reports import Reporter
from .resending import Resending
from .turn import Turn

SOURCE_TIMEOUT = 10.0
RECEIPT_SECONDS = 30.0


class GroupCore:
    """Joins the arbiter, the relay and the reports. Call `handle_timer` at `deadline`."""

    def __init__(
        self,
        ssrc: int,
        policy: Policy,
        ntp_time: Callable[[float], int],
        random: Random,
        name: str = "direct",
    ) -> None:
        self.name = name
        self._ntp_time = ntp_time
        self.ssrc = ssrc
        self.policy = policy
        self.members: dict[Member, None] = {}
        self.dropped = 0
        """Datagrams that were malformed, too many, or not their sender's to send."""
        self.arbiter = Arbiter(ssrc, policy, self.members, ntp_time, self._on_turn)
        self._reporter = Reporter(ssrc, self.members, ntp_time)
        self._relay = Relay(self.members, random)
        self._resending = Resending(self.arbiter, self._relay, self._reporter, random)
        self._intake = Intake(self.arbiter, self._relay, self._resending, self._reporter)
        self._random = random
        self._aliases = itertools.count(1)
        self._call: Call | None = None
        self._inactive_at = self._sweep_at = NEVER

    @property
    def deadline(self) -> float:
        return min(
            self.arbiter.deadline,
            self._intake.deadline,
            self._resending.deadline,
            self._inactive_at,
            self._sweep_at,
        )

    @property
    def full(self) -> bool:
        return len(self.members) >= self.policy.max_members

    def with_ssrc(self, ssrc: int) -> Member | None:
        return next((member for member in self.members if member.ssrc == ssrc), None)

    def add(self, member: Member, now: float) -> None:
        member.heard_at = now
        member.alias = f"sip:anonymous{next(self._aliases)}@anonymous.invalid"
        self.members[member] = None
        member.on_change = self._relay.reroute
        self._relay.reroute()
        self._watch(member, now)
        journal.write(journal.about(member, "join", self.name))
        if member.in_call:
            self._reporter.announce_arrival(member)
            if self.arbiter.turn:
                self.arbiter.announce_to(member)
        elif self.arbiter.turn:
            self._call_standby(self.arbiter.turn.member, now)

    def remove(self, member: Member, now: float) -> None:
        if member in self.members:
            del self.members[member]
            self._relay.part_with(member, now)
            self._reporter.announce_departure(member)
            self.arbiter.withdraw(member, now)
            journal.write(journal.about(member, "leave", self.name))

    def moved(self, member: Member, now: float) -> None:
        """`member` has a new address, which has yet to prove itself."""
        member.proven, member.token = False, 0
        self._relay.reroute()

    def expel(self, member: Member, now: float) -> None:
        """Put `member` out, and tell it so."""
        self._reporter.say_goodbye(member)
        self._drop(member, now)
        self._relay.forget(member)

    def set_rights(self, member: Member, rights: Rights, now: float) -> None:
        """New rights hold at once: for a turn in progress and a place in the queue too."""
        if rights.private and not member.private:
            self._reporter.announce_departure(member)
            member.private = True
        member.rights = rights
        self.arbiter.review(member, now)

    def set_policy(self, policy: Policy) -> None:
        self.policy = self.arbiter.policy = policy

    def close(self) -> None:
        for member in self.members:
            self._reporter.say_goodbye(member)
            journal.write(journal.about(member, "leave", self.name))
        self.members.clear()
        self.arbiter.turn = None
        self._resending.deadline = self._inactive_at = self._sweep_at = NEVER

    def invite(self, member: Member, call: Call, now: float) -> None:
        if member.line and not member.line.connected and not member.line.invited:
            call = replace(call, session_uri=call.session_uri or new_session_uri(self._random))
            member.line.invite(connect_for(call, self.ssrc), now)
            self._relay.reroute()
            self._watch(member, now)
            if self.arbiter.turn is None:
                self._inactive_at = now + self.policy.inactivity

    def dismiss(self, member: Member, now: float) -> None:
        if member.line and (member.line.connected or member.line.invited):
            member.line.dismiss(now)
            self._relay.forget(member)
            self._watch(member, now)
            if member in self.members:
                self._reporter.announce_departure(member)
                self.arbiter.withdraw(member, now)

    def receive(self, member: Member, datagram: bytes, now: float) -> None:
        try:
            packet = packets.parse(datagram) if member.rate.allow(now) else None
        except ParseError:
            packet = None
        if isinstance(packet, RtpPacket):
            self._receive_rtp(member, datagram, packet, now)
        elif packet is not None:
            self.receive_control(member, packet, now)
        else:
            self.dropped += 1

    def receive_control(self, member: Member, control: Control, now: float) -> None:
        self.dropped += control.damaged
        # A member that retransmits also reports under that stream's SSRC, which is no change.
        is_other = member.ssrc is not None and control.sender not in (None, member.ssrc)
        if is_other and member.agreement.rtx_receiving and now < member.heard_at + SOURCE_TIMEOUT:
            control = replace(control, sender=None)
        reported = control.sender is not None and self._is_from(member, control.sender, now)
        if control.repairs and (reported or control.sender is None):
            self._receive_repairs(member, control, now)
        if reported and member.ssrc not in control.left and not control.is_feedback:
            self._receive_report(member, control, now)
        for message in control.messages:
            if not self._is_from(member, message.ssrc, now):
                continue
            if isinstance(message, tbcp.Request) and message.privacy:
                self._reporter.announce_departure(member)
                member.private = True
            if isinstance(message, tbcp.Ack):
                self._receive_ack(member, message, now)
            elif member.in_call:
                self.arbiter.receive(member, message, now)
        if member.ssrc in control.left and (member.watched or not member.signalled):
            self._drop(member, now)
        elif member.ssrc in control.left:
            # Phones say this on hold, and before they change their SSRC. The call goes on.
            self._reporter.announce_departure(member)
            self.arbiter.withdraw(member, now)
            member.ssrc = None

    def handle_timer(self, now: float) -> None:
        self._intake.handle_timer(now)
        self._resending.handle_timer(now)
        self.arbiter.handle_timer(now)
        if now >= self._inactive_at:
            self._inactive_at, self._call = NEVER, None
            for member in list(self.members):
                self.dismiss(member, now)
        if now >= self._sweep_at:
            self._sweep_at = NEVER
            self._relay.archive.expire(now)
            for member in list(self.members):
                if member.line:
                    member.line.handle_timer(now)
                if member.watched and now >= member.heard_at + self.policy.member_timeout:
                    self._drop(member, now)
                else:
                    self._watch(member, now)

    def _watch(self, member: Member, now: float) -> None:
        silent_at = (member.heard_at if member.watched else now) + self.policy.member_timeout
        # Rounded up, so that a large group is gone through once a second and not once a member.
        silent_at = max(silent_at, now + min(1.0, self.policy.member_timeout / 10))
        self._sweep_at = min(
            self._sweep_at, silent_at, member.line.deadline if member.line else NEVER
        )

    def _drop(self, member: Member, now: float) -> None:
        if member in self.members:
            self.remove(member, now)
            member.on_gone()

    def _is_from(self, member: Member, ssrc: int, now: float) -> bool:
        """Nobody speaks under another's SSRC, and only a signalled member changes its own."""
        may_change = member.ssrc is None or (member.signalled and member.ssrc != ssrc)
        if may_change and ssrc != self.ssrc and self.with_ssrc(ssrc) is None:
            self._reporter.announce_departure(member)
            member.ssrc, member.last_sent = ssrc, None
            member.transcoders.clear()
            self._reporter.announce_arrival(member)
            self._relay.reroute()
        if member.ssrc != ssrc:
            self.dropped += 1
            return False
        member.heard_at = now
        return True

    def _receive_rtp(self, member: Member, data: bytes, packet: RtpPacket, now: float) -> None:
        if packet.payload_type in member.agreement.rtx_receiving:
            self._intake.receive_resent(member, packet, now)
            return
        format = member.agreement.receiving.get(packet.payload_type)
        if format is None or not packet.payload:
            # Inside a burst, DTMF and comfort noise take up numbers that listeners would miss.
            format = self._relay.format_of(member, packet.ssrc)
            if format is None:
                self.dropped += 1
                return
            packet = replace(packet, payload_type=format.payload_type, payload=b"")
            data = packet.serialize()
        if not (self._is_from(member, packet.ssrc, now) and member.in_call):
            return
        if self._intake.receive(member, data, packet, format, now):
            if member.statistics.add(packet, format.clock_rate, now):
                self._reporter.warn_of_loss(member, now)
            self.arbiter.end_if_whole(now)

    def _receive_repairs(self, member: Member, control: Control, now: float) -> None:
        for repair in control.repairs:
            match repair:
                case Hello():
                    was_proven = member.proven
                    self._resending.greet(member, repair)
                    if member.proven and not was_proven and control.is_feedback:
                        self._resending.remind(member, now)
                case Span() if repair.ssrc == member.ssrc and member.greeted:
                    self._intake.note_span(member, repair, now)
                case Nack():
                    self._resending.request(member, repair, now)

    def _receive_report(self, member: Member, report: Control, now: float) -> None:
        member.watched |= report.reference_time is not None
        if report.sender is not None and report.sender_info:
            member.statistics.note_sender_report(
                report.sender, report.sender_info.ntp_timestamp, now
            )
        member.quality.note_report(report, self._ntp_time(now))
        if report.reference_time is not None:
            member.clock_error = self._ntp_time(now) - report.reference_time
        member.path.measure(member.quality.round_trip, 4 * member.statistics.jitter)
        repairs: tuple[Notice, ...] = (
            *self._resending.welcome(member),
            *self._intake.receipts(member),
        )
        self._reporter.answer(member, report, repairs, now)
        self._resending.remind(member, now)
        if now > member.talked_until + RECEIPT_SECONDS:
            member.receipt = b""
        # Floor messages can be lost, so each report also brings the client up to date.
        if member.line:
            member.line.remind()
            if report.reference_time is not None:  # One of ours, which takes repeats calmly.
                member.line.reaffirm()
        if member.in_call and self.arbiter.was_used:
            self.arbiter.announce_to(member)
        talker = self.arbiter.turn.member if self.arbiter.turn else None
        for block in report.blocks:
            if talker and block.ssrc == talker.ssrc and block.fraction_lost:
                talker.downstream_loss = max(talker.downstream_loss, block.fraction_lost)
                self._reporter.warn_of_loss(talker, now)

    def _receive_ack(self, member: Member, ack: tbcp.Ack, now: float) -> None:
        line = member.line
        entered = line is not None and line.acknowledge(ack, now)
        if entered or not member.in_call:
            # What was said while it rang is not its to ask for.
            self._relay.forget(member)
        if line and entered:
            held = line.take_held(now)
            self._reporter.announce_arrival(member)
            if self.arbiter.turn and not (held and held[0][0] is Channel.TBCP):
                self.arbiter.announce_to(member)
            for channel, data in held:
                member.send(channel, data)
        if not member.in_call:
            self.arbiter.withdraw(member, now)
        self._watch(member, now)

    def _on_turn(self, previous: Turn | None, turn: Turn | None, now: float) -> None:
        if previous:
            journal.write(journal.about(previous.member, "turn_end", self.name))
            self._intake.end_turn(previous, now)
        if turn:
            journal.write(journal.about(turn.member, "turn", self.name))
            turn.member.receipt = b""
            self._inactive_at = NEVER
            self._call_standby(turn.member, now)
        else:
            self._inactive_at = now + self.policy.inactivity

    def _call_standby(self, talker: Member, now: float) -> None:
        if self._call is None:
            inviter = Talker(ANONYMOUS_URI) if talker.private else talker.identity
            self._call = Call(
                inviter, new_session_uri(self._random), session_type=SessionType.AD_HOC
            )
        for member in self.members:
            if member.line and member.line.session_uri != self._call.session_uri:
                self.invite(member, self._call, now)
