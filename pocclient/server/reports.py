"""The RTCP that the server sends: feedback for talkers, and who is in the group."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..model import Channel, Talker
from ..rtp import packets
from ..rtp.notices import Notice
from ..rtp.packets import Control, Nack
from .member import Member

ROSTER_BYTES = 1000
MAX_NOTIFIED = 100
"""In a larger group, arrivals and departures spread only with the regular reports."""
FEEDBACK_GAP = 1.0


@dataclass
class Reporter:
    ssrc: int
    members: Collection[Member]
    ntp_time: Callable[[float], int]

    def answer(
        self, member: Member, report: Control, repairs: Sequence[Notice], now: float
    ) -> None:
        """Every report gets one back, which is how a client knows that we are there."""
        echo = None
        if report.reference_time is not None and report.sender is not None:
            echo = (report.sender, packets.middle_bits(report.reference_time))
        reference = self.ntp_time(now) if echo and member.greeted else None
        answer = packets.build_report(
            self.ssrc,
            [self._me, *_correction(member, report)],
            described=self._roster_page(member),
            blocks=self._blocks(member, now),
            reference_time=reference,
            echo=echo,
        )
        member.send(Channel.RTCP, answer + packets.build_repairs(self.ssrc, repairs))

    def tell_repairs(self, member: Member, repairs: Sequence[Nack | Notice]) -> None:
        member.send(Channel.RTCP, self.repair_report(repairs))

    def repair_report(self, repairs: Sequence[Nack | Notice]) -> bytes:
        return self._empty_report + packets.build_repairs(self.ssrc, repairs)

    def warn_of_loss(self, talker: Member, now: float) -> None:
        if now >= talker.feedback_at + FEEDBACK_GAP:
            talker.feedback_at = now
            self._send(talker, [], blocks=self._blocks(talker, now))

    def announce_arrival(self, member: Member) -> None:
        if _is_listed(member):
            for other in self._notified(member):
                self._send(other, [member.identity])

    def announce_departure(self, member: Member) -> None:
        if member.ssrc is not None and not member.private:
            for other in self._notified(member):
                self._send(other, [], left=[member.ssrc])

    def say_goodbye(self, member: Member) -> None:
        self._send(member, [], left=[self.ssrc])

    @cached_property
    def _me(self) -> Talker:
        return Talker("sip:server@pocclient.invalid", ssrc=self.ssrc)

    @cached_property
    def _empty_report(self) -> bytes:
        return packets.build_report(self.ssrc, [self._me])

    def _notified(self, about: Member) -> list[Member]:
        if len(self.members) > MAX_NOTIFIED:
            return []
        return [m for m in self.members if m is not about and _gets_roster(m)]

    def _roster_page(self, member: Member) -> list[bytes]:
        """As many of the others as fit; the next report goes on from there."""
        everyone = list(self.members) if _gets_roster(member) else []
        page: list[bytes] = []
        room = ROSTER_BYTES
        for _ in everyone:
            other = everyone[member.roster_cursor % len(everyone)]
            if other is not member and _is_listed(other):
                chunk = packets.describe(other.ssrc, other.uri, other.name)
                room -= len(chunk)
                if room < 0 or len(page) == packets.MAX_CHUNKS - 2:
                    break
                page.append(chunk)
            member.roster_cursor += 1
        return page

    def _blocks(self, member: Member, now: float) -> list[packets.ReportBlock]:
        block = member.statistics.report(now)
        if block is None:
            return []
        member.quality.up.note(block)
        # A talker should protect its audio for the worst path, not only for the one to us.
        block.fraction_lost = max(block.fraction_lost, member.downstream_loss)
        member.downstream_loss = 0
        return [block]

    def _send(
        self,
        member: Member,
        others: Sequence[Talker],
        *,
        blocks: Sequence[packets.ReportBlock] = (),
        left: Sequence[int] = (),
    ) -> None:
        report = packets.build_report(self.ssrc, [self._me, *others], blocks=blocks, left=left)
        member.send(Channel.RTCP, report)


def _correction(member: Member, report: Control) -> list[Talker]:
    """Tells one of our clients who it is to the others, if that is not who it says."""
    seen = member.public_identity if member.rights.private else member.identity
    claimed = [talker for talker in report.members if talker.ssrc == member.ssrc]
    if report.reference_time is None or claimed == [Talker(seen.uri, seen.name, seen.ssrc)]:
        return []
    return [seen]


def _is_listed(member: Member) -> bool:
    return member.in_call and not member.private and member.ssrc is not None


def _gets_roster(member: Member) -> bool:
    return member.in_call and member.agreement.floor is not None
