"""The talker's hop: takes in its packets, asks for those that are lost, and gives the receipt."""

from dataclasses import dataclass

from ..model import NEVER, PayloadFormat
from ..rtp import packets
from ..rtp.notices import Receipt, Span
from ..rtp.packets import Nack, RtpPacket, wrapped
from ..rtp.repair import resender
from ..rtp.repair.requester import Requester
from ..rtp.statistics import MAX_DROPOUT
from .arbiter import Arbiter
from .archive import Spoken
from .member import Member
from .relay import Relay
from .reports import Reporter
from .resending import Resending
from .turn import Turn


@dataclass
class Intake:
    """Stands between the talker and the relay. Call `handle_timer` at `deadline`."""

    arbiter: Arbiter
    relay: Relay
    resending: Resending
    reporter: Reporter

    @property
    def deadline(self) -> float:
        turn = self.arbiter.turn
        return turn.gaps.deadline if turn and turn.gaps else NEVER

    def receive(
        self, member: Member, data: bytes, packet: RtpPacket, format: PayloadFormat, now: float
    ) -> bool:
        """Relay `packet` if its sender has the floor, and return whether it had."""
        number, turn = packet.sequence_number, self.arbiter.turn
        if _is_stale(member, number) or not self.arbiter.admits_audio(member, number, now):
            return False
        assert turn is not None
        burst = self.relay.burst
        if burst is None or not self.relay.continues(packet, format):
            turn.gaps = None if burst else turn.gaps
            self._end_burst(now)
            burst = self.relay.begin(member, packet.ssrc, format, now)
        if turn.gaps is None and format.payload_type in member.agreement.rtx_sending:
            known = bool(packet.marker) or not member.greeted
            turn.gaps = Requester(number, member.path, now, head_known=known)
            # The talker names the end in its Release, so there is no need to ask after it.
            turn.gaps.probes = False
        if turn.gaps is not None:
            turn.gaps.arrived(number, now)
        self.relay.forward(burst, data, packet, now)
        self._go_on(turn, now)
        return True

    def receive_resent(self, member: Member, resent: RtpPacket, now: float) -> None:
        """It is no talk: it keeps no floor, and is taken only for a hole in the present turn."""
        turn, burst = self.arbiter.turn, self.relay.burst
        format = member.agreement.receiving.get(member.agreement.rtx_receiving[resent.payload_type])
        if not (turn and turn.member is member and turn.gaps and format and resent.payload[1:]):
            return
        packet = resender.restore(resent, format.payload_type, member.ssrc or 0)
        if not turn.gaps.lacks(packet.sequence_number) or (burst and format != burst.format):
            return
        burst = burst or self.relay.begin(member, packet.ssrc, format, now)
        turn.gaps.arrived(packet.sequence_number, now, resent=True)
        number = self.relay.keep(burst, packet, now)
        self._go_on(turn, now, announce=len(burst.original.history) == 1)
        self.resending.pass_on(burst, number, now)
        self.arbiter.end_if_whole(now)

    def note_span(self, member: Member, span: Span, now: float) -> None:
        turn = self.arbiter.turn
        if turn is None or turn.member is not member or _is_stale(member, span.first):
            return
        if turn.gaps is None:
            turn.gaps = Requester(span.first, member.path, now, head_known=True)
            turn.gaps.probes = False
        gaps = turn.gaps
        if not gaps.tail_known:
            gaps.cover(gaps.unwrap(span.first), gaps.unwrap(span.last), now)
        gaps.hear(now, has_all=True)
        self._go_on(turn, now)

    def receipts(self, member: Member) -> list[Receipt]:
        turn = self.arbiter.turn
        return [_receipt(turn, final=False)] if turn and turn.member is member and turn.gaps else []

    def end_turn(self, turn: Turn, now: float) -> None:
        self._end_burst(now)
        if turn.member.greeted:
            turn.member.last_sent = turn.gaps.highest if turn.gaps else turn.member.last_sent
            receipt = _receipt(turn, final=True)
            turn.member.receipt = packets.build_repairs(self.arbiter.ssrc, [receipt])

    def handle_timer(self, now: float) -> None:
        turn = self.arbiter.turn
        if turn and turn.gaps and now >= turn.gaps.deadline:
            if numbers := turn.gaps.due(now):
                self.reporter.tell_repairs(turn.member, [Nack(turn.member.ssrc or 0, numbers)])
            self._go_on(turn, now)
            self.arbiter.end_if_whole(now)

    def _go_on(self, turn: Turn, now: float, *, announce: bool = False) -> None:
        """Let the burst know what has been learnt about its holes."""
        burst, gaps = self.relay.burst, turn.gaps
        if burst is None:
            return
        burst.gaps = gaps
        kept = burst.original.history
        if gaps is None or gaps.head_known:
            first = kept.lowest if gaps is None else kept.unwrap(gaps.lowest % 2**16)
            if burst.first is None or (first < burst.first and not kept.has_expired):
                burst.first, announce = first, announce or first < kept.lowest
        if announce:
            self.resending.announce(burst, now)
        if burst.transcoded and burst.first is not None:
            self.relay.transcode_in_order(burst, _first_awaited(burst), now)

    def _end_burst(self, now: float) -> None:
        if (burst := self.relay.burst) is not None:
            self.relay.finish(now)
            self.resending.announce(burst, now)


def _is_stale(member: Member, number: int) -> bool:
    """Whether it is from an earlier turn. Only our own clients are sure to number straight on."""
    last = member.last_sent
    return last is not None and -MAX_DROPOUT < wrapped(number - last, 16) <= 0


def _first_awaited(burst: Spoken) -> int | None:
    number = next(iter(burst.gaps.missing), None) if burst.gaps else None
    return None if number is None else burst.original.history.unwrap(number)


def _receipt(turn: Turn, *, final: bool) -> Receipt:
    if (gaps := turn.gaps) is None:
        return Receipt(0, 0, 0, final)
    through = next(iter(gaps.missing), gaps.highest + 1) - 1
    return Receipt(gaps.lowest % 2**16, through % 2**16, gaps.received, final)
