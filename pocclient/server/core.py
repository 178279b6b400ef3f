"""One group, without sockets or a clock: members' datagrams and `now` go in."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import replace
from random import Random

from .. import tbcp
from ..errors import ParseError
from ..model import ANONYMOUS_URI, NEVER, Call, Channel, Talker
from ..rtp import packets
from ..rtp.packets import Control, RtpPacket
from ..tbcp import SessionType
from .arbiter import Arbiter
from .member import Member
from .policy import Policy
from .relay import Relay
from .reports import Reporter
from .turn import Turn

logger = logging.getLogger(__name__)

MAX_INVITED_BYTES = 600


class GroupCore:
    """Joins the arbiter, the relay and the reports. Call `handle_timer` at `deadline`."""

    def __init__(
        self, ssrc: int, policy: Policy, ntp_time: Callable[[float], int], random: Random
    ) -> None:
        self.ssrc = ssrc
        self.policy = policy
        self.members: dict[Member, None] = {}
        self.dropped = 0
        """Datagrams that were malformed, too many, or not their sender's to send."""
        self.arbiter = Arbiter(ssrc, policy, self.members, ntp_time, self._on_turn)
        self._relay = Relay(self.members, random)
        self._reporter = Reporter(ssrc, self.members)
        self._random = random
        self._aliases = itertools.count(1)
        self._call: Call | None = None
        self._inactive_at = self._sweep_at = NEVER

    @property
    def deadline(self) -> float:
        return min(self.arbiter.deadline, self._inactive_at, self._sweep_at)

    @property
    def full(self) -> bool:
        return len(self.members) >= self.policy.max_members

    def with_ssrc(self, ssrc: int) -> Member | None:
        return next((member for member in self.members if member.ssrc == ssrc), None)

    def add(self, member: Member, now: float) -> None:
        member.heard_at = now
        member.alias = f"sip:anonymous{next(self._aliases)}@anonymous.invalid"
        self.members[member] = None
        self._watch(member, now)
        logger.info("%s joined", _label(member))
        if member.in_call:
            self._reporter.announce_arrival(member)
            if self.arbiter.turn:
                self.arbiter.announce_to(member)
        elif self.arbiter.turn:
            self._call_standby(self.arbiter.turn.member, now)

    def remove(self, member: Member, now: float) -> None:
        if member in self.members:
            del self.members[member]
            logger.info("%s left", _label(member))
            self._reporter.announce_departure(member)
            self.arbiter.withdraw(member, now)

    def close(self) -> None:
        for member in self.members:
            self._reporter.say_goodbye(member)
        self.members.clear()
        self.arbiter.turn = None
        self._inactive_at = self._sweep_at = NEVER

    def invite(self, member: Member, call: Call, now: float) -> None:
        if member.line and not member.line.connected and not member.line.invited:
            call = replace(call, session_uri=call.session_uri or self._new_session_uri())
            member.line.invite(self._connect(call), now)
            self._watch(member, now)
            if self.arbiter.turn is None:
                self._inactive_at = now + self.policy.inactivity

    def dismiss(self, member: Member, now: float) -> None:
        if member.line and (member.line.connected or member.line.invited):
            member.line.dismiss(now)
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
        reported = control.sender is not None and self._is_from(member, control.sender, now)
        if reported and member.ssrc not in control.left:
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
        if member.ssrc in control.left:
            self._drop(member, now)

    def handle_timer(self, now: float) -> None:
        self.arbiter.handle_timer(now)
        if now >= self._inactive_at:
            self._inactive_at, self._call = NEVER, None
            for member in list(self.members):
                self.dismiss(member, now)
        if now >= self._sweep_at:
            self._sweep_at = NEVER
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
        """A member keeps the first SSRC that it uses, and cannot speak under another's."""
        if member.ssrc is None and ssrc != self.ssrc and self.with_ssrc(ssrc) is None:
            member.ssrc = ssrc
            self._reporter.announce_arrival(member)
        if member.ssrc != ssrc:
            self.dropped += 1
            return False
        member.heard_at = now
        return True

    def _receive_rtp(self, member: Member, data: bytes, packet: RtpPacket, now: float) -> None:
        format = member.agreement.receiving.get(packet.payload_type)
        if format is None:
            self.dropped += 1
            return
        if not (self._is_from(member, packet.ssrc, now) and member.in_call):
            return
        if self.arbiter.admits_audio(member, packet.sequence_number, now):
            self._relay.forward(member, data, packet, format, now)
            if member.statistics.add(packet, format.clock_rate, now):
                self._reporter.warn_of_loss(member, now)
            self.arbiter.handle_timer(now)

    def _receive_report(self, member: Member, report: Control, now: float) -> None:
        member.watched |= report.reference_time is not None
        if report.sender is not None and report.sender_info:
            member.statistics.note_sender_report(
                report.sender, report.sender_info.ntp_timestamp, now
            )
        self._reporter.answer(member, report, now)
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
        if line and line.acknowledge(ack, now):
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
            self._relay.finish(previous.member, now)
        if turn:
            logger.info("%s has the floor", _label(turn.member))
            self._inactive_at = NEVER
            self._call_standby(turn.member, now)
        else:
            logger.info("The floor is free")
            self._inactive_at = now + self.policy.inactivity

    def _call_standby(self, talker: Member, now: float) -> None:
        if self._call is None:
            inviter = Talker(ANONYMOUS_URI) if talker.private else talker.identity
            self._call = Call(inviter, self._new_session_uri(), session_type=SessionType.AD_HOC)
        for member in self.members:
            if member.line and member.line.session_uri != self._call.session_uri:
                self.invite(member, self._call, now)

    def _new_session_uri(self) -> str:
        return f"sip:call-{self._random.getrandbits(48):012x}@pocclient.invalid"

    def _connect(self, call: Call) -> tbcp.Connect:
        sizes = itertools.accumulate(2 + len(uri.encode()) for uri in call.invited)
        inviter = call.inviter
        if inviter and inviter.anonymous:
            inviter = Talker(ANONYMOUS_URI)
        return tbcp.Connect(
            self.ssrc,
            inviter_uri=inviter.uri if inviter else None,
            inviter_name=inviter.name if inviter else None,
            session_uri=call.session_uri,
            group_name=call.group_name,
            group_uri=call.group_uri,
            invited=call.invited[: sum(size <= MAX_INVITED_BYTES for size in sizes)],
            session_type=call.session_type,
            manual_answer_override=call.manual_answer_override,
            dispatch=call.dispatch,
            dispatcher_role=call.dispatcher_role,
            subgroup=call.subgroup,
            participants=call.participants,
            restricted=call.restricted or None,
        )


def _label(member: Member) -> str:
    return "An anonymous member" if member.private else str(member.identity)
