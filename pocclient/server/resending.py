"""The listeners' hop: tells them what there is, and resends what they ask for."""

from collections import deque
from dataclasses import replace
from random import Random

from ..audio.codecs import DIRECT_RTX
from ..model import NEVER, Channel
from ..rtp import notices
from ..rtp.notices import Hello, Notice, Welcome
from ..rtp.packets import Nack
from .arbiter import Arbiter
from .archive import Share, Spoken
from .member import Member
from .relay import Relay
from .reports import Reporter

SLICE = 0.004
SLICE_WORK = 100
"""At most this many retransmissions in each slice, so that live audio gets its turn between."""
REQUEST_WORK = 10
"""What answering a request costs, counted in retransmissions."""
MAX_REQUESTS = 4096
SPAN_GAP = 0.05
MAX_SPAN_BYTES = 1000

_DIRECT_ORIGINALS = {rtx: original for original, rtx in DIRECT_RTX.items()}


class Resending:
    """Call `handle_timer` at `deadline`."""

    def __init__(self, arbiter: Arbiter, relay: Relay, reporter: Reporter, random: Random) -> None:
        self.deadline = NEVER
        self._arbiter, self._relay, self._reporter = arbiter, relay, reporter
        self._random = random
        self._requests: deque[tuple[Member, Nack]] = deque(maxlen=MAX_REQUESTS)
        self._served: dict[Member, None] = {}
        """Those with something to get, in the order in which they will."""
        self._rested_at = -NEVER

    def greet(self, member: Member, hello: Hello) -> None:
        if not member.greeted and not member.signalled and not member.agreement.rtx_sending:
            terms = member.agreement
            member.agree(replace(terms, rtx_sending=DIRECT_RTX, rtx_receiving=_DIRECT_ORIGINALS))
        member.greeted = bool(member.agreement.rtx_sending)
        if member.token and hello.token == member.token:
            member.proven, member.token = True, 0
        for burst, share in self._relay.archive.shares_of(member) if hello.settled else ():
            share.settled |= burst.number in hello.settled

    def welcome(self, member: Member) -> list[Welcome]:
        if member.greeted and not member.token and not _may_repair(member):
            member.token = self._random.randrange(1, 2**32)
        return [Welcome(member.token)] if member.greeted else []

    def request(self, member: Member, nack: Nack, now: float) -> None:
        if _may_repair(member) and nack.numbers and not nack.gone:
            self._requests.append((member, nack))
            self._wake(now)
        elif welcome := self.welcome(member):
            self._reporter.tell_repairs(member, welcome)

    def pass_on(self, burst: Spoken, number: int, now: float) -> None:
        """The talker has resent a packet, which every listener lacks."""
        for member, share in self._relay.listeners(burst):
            is_theirs = share.stream is burst.original and number in burst.numbers_for(share)
            if is_theirs and share.outlet and _may_repair(member):
                member.resender.want(share.outlet, [number], now)
                self._served[member] = None
        self._wake(now)

    def announce(self, burst: Spoken, now: float) -> None:
        """Tell the listeners where the burst begins and ends."""
        reports: dict[object, bytes] = {}
        for member, share in self._relay.listeners(burst):
            if (alike := (share.stream, share.offset, share.since)) not in reports:
                span = burst.span_for(share, now)
                reports[alike] = self._reporter.repair_report([span]) if span else b""
            if member.greeted and reports[alike]:
                member.send(Channel.RTCP, reports[alike])

    def remind(self, member: Member, now: float) -> None:
        """Name the bursts that `member` has not said it has had, as many as fit."""
        if not (member.greeted and member.in_call and _may_repair(member)):
            return
        spans, room = [], MAX_SPAN_BYTES
        for burst, share in self._relay.archive.shares_of(member):
            if burst.ended != NEVER and not share.settled and (span := burst.span_for(share, now)):
                if (room := room - len(notices.encode(0, span))) < 0:
                    break
                spans.append(span)
        if spans:
            self._reporter.tell_repairs(member, spans)

    def handle_timer(self, now: float) -> None:
        if now < self.deadline:
            return
        work = SLICE_WORK
        while self._requests and work > SLICE_WORK // 2:
            self._answer(*self._requests.popleft(), now)
            work -= REQUEST_WORK
        share_of_work = max(1, work // max(1, len(self._served)))
        for member in list(self._served):
            if work <= 0:
                break
            del self._served[member]
            if member in self._arbiter.members and _may_repair(member):
                work -= member.resender.pump(now, share_of_work)
                if member.resender.deadline != NEVER:
                    self._served[member] = None
        self._rested_at = now + SLICE
        self.deadline = self._rested_at if self._requests or self._served else NEVER

    def _wake(self, now: float) -> None:
        self.deadline = min(self.deadline, max(now, self._rested_at))

    def _answer(self, member: Member, nack: Nack, now: float) -> None:
        if member not in self._arbiter.members or not member.in_call:
            return
        told: list[Nack | Notice] = []
        has_ended = False
        for burst, share in self._relay.archive.shares_of(member):
            if burst.ssrc == nack.source and (asked := _asked_of(burst, share, nack)):
                span = burst.span_for(share, now) if member.greeted else None
                told += [span] if span else []
                told += self._resend(member, burst, share, asked, now)
                has_ended |= burst.ended != NEVER and asked[-1] > share.stream.history.highest
        if told and now >= member.spanned_at + SPAN_GAP:
            member.spanned_at = now
            self._reporter.tell_repairs(member, told[:4])
            if has_ended:
                self._arbiter.announce_to(member)

    def _resend(
        self, member: Member, burst: Spoken, share: Share, asked: list[int], now: float
    ) -> list[Nack]:
        """Queue what we have, and return word of what we never will."""
        assert share.outlet is not None
        kept, theirs = share.stream.history, burst.numbers_for(share)
        member.resender.want(share.outlet, (n for n in asked if n in theirs and n in kept), now)
        self._served[member] = None
        gone = [
            (number + share.outlet.offset) % 2**16
            for number in asked
            if number not in kept
            and (number in theirs or (kept.has_expired and number < kept.lowest))
            and not burst.awaits(share, number)
        ]
        return [Nack(burst.ssrc, gone, gone=True)] if gone else []


def _may_repair(member: Member) -> bool:
    """Whether we know that it is where its requests say, and no stranger there gets the answer."""
    return member.proven or member.encrypted or (member.signalled and not member.greeted)


def _asked_of(burst: Spoken, share: Share, nack: Nack) -> list[int]:
    """The numbers in `nack`, as the share's stream has them, if any is in it or just outside."""
    theirs, unwrap, offset = burst.numbers_for(share), share.stream.history.unwrap, share.offset
    if offset is None or not theirs:
        return []
    ends = [unwrap(nack.numbers[at] - offset) for at in (0, -1)]
    if max(ends) < theirs.start - 1 or min(ends) > theirs.stop:
        return []
    return sorted({unwrap(number - offset) for number in nack.numbers})
