"""Decides who talks. Pure: messages and `now` in, messages out through the members."""

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from .. import tbcp
from ..model import ANONYMOUS_URI, NEVER, Channel
from ..tbcp import DenyReason, Priority, RevokeReason
from .member import Member
from .policy import Policy
from .turn import Claim, Turn

logger = logging.getLogger(__name__)

CROWD = 100
STRAY_AUDIO_GAP = 1.0
"""Audio this soon after a turn, or after a warning, was probably on its way already."""
RESEND_TIME = 5.0
"""A timestamp older than a request can get by being resent comes from a wrong clock."""


@dataclass
class Arbiter:
    """One floor and its queue."""

    ssrc: int
    policy: Policy
    members: Collection[Member]
    ntp_time: Callable[[float], int]
    on_turn: Callable[[Turn | None, Turn | None, float], None]
    """Called with the old turn and the new one, before anybody is told."""

    def __post_init__(self) -> None:
        self.turn: Turn | None = None
        self.queue: list[Claim] = []
        self.was_used = False
        self._counted: tuple[Turn | None, int, int] = (None, 0, 0)

    @property
    def deadline(self) -> float:
        return self.turn.deadline if self.turn else NEVER

    @property
    def participants(self) -> int:
        turn, size, count = self._counted
        # Every member's report is answered with this, so a crowd is not counted for each.
        if size < CROWD or turn is not self.turn or size != len(self.members):
            count = sum(member.in_audience for member in self.members)
            self._counted = (self.turn, len(self.members), count)
        return count

    def holds(self, member: Member) -> bool:
        return self.turn is not None and self.turn.member is member

    def receive(self, member: Member, message: tbcp.Message, now: float) -> None:
        match message:
            case tbcp.Request():
                self._request(member, message, now)
            case tbcp.RequestFor():
                self._request_for(member, message, now)
            case tbcp.Release():
                self._release(member, message, now)
            case tbcp.QueueStatusRequest():
                self._answer_poll(member)

    def admits_audio(self, member: Member, sequence: int, now: float) -> bool:
        """Whether this packet is to be relayed. Call `end_if_whole` after relaying it."""
        turn = self.turn
        if turn is not None and turn.member is member:
            turn.silent_at = now + self.policy.end_of_media
            return turn.admits(sequence)
        if now > max(member.talked_until, member.warned_at) + STRAY_AUDIO_GAP:
            member.warned_at = now
            member.tell(tbcp.Revoke(self.ssrc, RevokeReason.NO_PERMISSION))
        return False

    def end_if_whole(self, now: float) -> None:
        if self.turn is not None and self.turn.release is not None:
            self.turn.shorten_wait(now)
            self.handle_timer(now)

    def withdraw(self, member: Member, now: float) -> None:
        """`member` has left the group or the call."""
        self._dequeue(member)
        if self.holds(member):
            self._hand_on(now)
        elif len(self.members) == 1 and not self.policy.allow_alone:
            self.revoke(RevokeReason.ALONE, now)

    def review(self, member: Member, now: float) -> None:
        """`member`'s rights have changed."""
        if claim := self._queued(member):
            claim.priority = min(claim.priority, member.ceiling)
            if claim.priority:
                self._reorder(now)
            else:
                self._dequeue(member)
                member.tell(tbcp.Deny(self.ssrc, DenyReason.LISTEN_ONLY))
        elif self.turn and self.holds(member):
            self.turn.claim.priority = min(self.turn.claim.priority, member.ceiling)
            if not member.ceiling:
                self.revoke(RevokeReason.OTHER, now)
                self._hand_on(now)

    def revoke(self, reason: RevokeReason, now: float) -> None:
        turn = self.turn
        if turn is None or turn.ending:
            return
        wait = 0
        if reason == RevokeReason.TOO_LONG:
            turn.member.barred_until = now + self.policy.retry_after
            wait = self.policy.announced_retry_after
        turn.revoke = tbcp.Revoke(self.ssrc, reason, wait)
        turn.ends_at = now + self.policy.grace
        turn.repeat_revoke_at = now + self.policy.resend
        turn.member.tell(turn.revoke)

    def announce_to(self, member: Member) -> None:
        """Tell a listener how the floor stands."""
        if not self.holds(member):
            member.send(Channel.TBCP, tbcp.encode(self._floor_state()) + member.receipt)

    def handle_timer(self, now: float) -> None:
        turn = self.turn
        if turn is None or now < turn.deadline:
            return
        if now >= turn.ends_at:
            self._hand_on(now)
        elif turn.revoke:
            turn.repeat_revoke_at = now + self.policy.resend
            turn.member.tell(turn.revoke)
        elif now >= turn.stop_at:
            self.revoke(RevokeReason.TOO_LONG, now)
        else:
            self.revoke(RevokeReason.OCCUPIED_TOO_LONG, now)
            self._hand_on(now)

    def _request(self, member: Member, request: tbcp.Request, now: float) -> None:
        if request.timestamp is not None and request.timestamp == member.settled_request:
            return
        turn = self.turn
        if turn and turn.member is member:
            if not turn.ending:
                turn.claim.timestamp = request.timestamp
                turn.silent_at = now + self.policy.end_of_media
                member.tell(self._granted())
                return
            if turn.revoke and not turn.release and request.timestamp == turn.claim.timestamp:
                member.tell(turn.revoke)
                return
            self._hand_on(now)
        claim = self._claim(member, member, request, now)
        if queued := self._queued(member):
            if request.priority is None and queued.timestamp == request.timestamp:
                claim.priority = queued.priority
            if queued.timestamp == request.timestamp:
                claim.order = queued.order
            claim.knows_it_waits = queued.knows_it_waits
            self.queue[self.queue.index(queued)] = claim
            self._reorder(now)
        elif reason := self._objection(claim, now):
            member.tell(tbcp.Deny(self.ssrc, reason))
        else:
            self._admit(claim, now)

    def _request_for(self, sponsor: Member, request: tbcp.RequestFor, now: float) -> None:
        member = next((m for m in self.members if m.ssrc == request.designated), None)
        if not sponsor.rights.dispatcher:
            sponsor.tell(tbcp.Deny(self.ssrc, DenyReason.OTHER, "You are not a dispatcher"))
            return
        if member is None or member is sponsor or not member.in_call:
            sponsor.tell(tbcp.Deny(self.ssrc, DenyReason.OTHER, "No such other member"))
            return
        repeated = request.timestamp is not None and request.timestamp == sponsor.delegated_request
        if not (repeated or self.holds(member) or self._queued(member)):
            claim = self._claim(member, sponsor, request, now)
            if reason := self._objection(claim, now):
                sponsor.tell(tbcp.Deny(self.ssrc, reason))
                return
            sponsor.delegated_request = request.timestamp
            self._admit(claim, now)
        if queued := self._queued(member):
            sponsor.tell(tbcp.QueueStatus(self.ssrc, queued.priority, self.queue.index(queued)))
        else:
            self.announce_to(sponsor)

    def _release(self, member: Member, release: tbcp.Release, now: float) -> None:
        turn = self.turn
        last = release.last_sequence
        late_copy = last is not None and last == member.settled_release
        if turn is None or turn.member is not member:
            if not late_copy:
                self._dequeue(member)
            self.announce_to(member)
        elif not late_copy and turn.release is None and not turn.begins_after(last):
            turn.release, turn.revoke, turn.repeat_revoke_at = release, None, NEVER
            member.settled_release = last
            turn.await_end(last, self.policy.last_packet_wait, now)
            if self.queue and self._preempts(self.queue[0]):
                turn.stop_awaiting_repairs()
            self.end_if_whole(now)

    def _answer_poll(self, member: Member) -> None:
        if self.turn and self.turn.member is member and not self.turn.release:
            member.tell(self.turn.revoke or self._granted())
        elif queued := self._queued(member):
            member.tell(tbcp.QueueStatus(self.ssrc, queued.priority, self.queue.index(queued)))
        else:
            member.tell(tbcp.QueueStatus(self.ssrc, Priority.NONE, 0))

    def _claim(
        self, member: Member, asker: Member, request: tbcp.Request | tbcp.RequestFor, now: float
    ) -> Claim:
        priority = min(request.priority or Priority.NORMAL, asker.ceiling)
        order = self.ntp_time(now)
        if request.timestamp is not None:
            pressed = request.timestamp + asker.clock_error
            order = pressed if self.ntp_time(now - RESEND_TIME) <= pressed < order else order
        asked = member is asker
        return Claim(member, priority, order, request.timestamp if asked else None, asked)

    def _objection(self, claim: Claim, now: float) -> DenyReason | None:
        member = claim.member
        if not member.ceiling or not claim.priority:
            return DenyReason.LISTEN_ONLY
        if now < member.barred_until:
            return DenyReason.RETRY_AFTER
        if len(self.members) == 1 and not self.policy.allow_alone:
            return DenyReason.ALONE
        if self.turn and not self._preempts(claim):
            # A turn that only waits for its last packet is as good as over.
            nearly_free = self.turn.release is not None and not self.queue
            if not (self._may_queue(member) or nearly_free):
                return DenyReason.FLOOR_TAKEN
            if len(self.queue) >= self.policy.max_queue:
                return DenyReason.NO_RESOURCES
        try:
            reason = self.policy.screen and self.policy.screen(member.identity, claim.priority)
            return None if reason is None else DenyReason(reason)
        except Exception:
            logger.exception("The policy's screen failed")
            return DenyReason.SERVER_ERROR

    def _may_queue(self, member: Member) -> bool:
        terms = member.agreement.floor
        return self.policy.queuing and terms is not None and terms.queuing

    def _preempts(self, claim: Claim) -> bool:
        holding = self.turn.claim.priority if self.turn else Priority.PREEMPTIVE
        return claim.priority == Priority.PREEMPTIVE and holding < Priority.PREEMPTIVE

    def _admit(self, claim: Claim, now: float) -> None:
        self.queue.append(claim)
        if self.turn is None:
            self._hand_on(now)
        else:
            self._reorder(now)

    def _queued(self, member: Member) -> Claim | None:
        return next((claim for claim in self.queue if claim.member is member), None)

    def _dequeue(self, member: Member) -> None:
        if claim := self._queued(member):
            member.settled_request = claim.timestamp
            self.queue.remove(claim)
            self._tell_positions()

    def _reorder(self, now: float) -> None:
        self.queue.sort(key=lambda claim: (-claim.priority, claim.order))
        self._tell_positions()
        if self._preempts(self.queue[0]):
            self.revoke(RevokeReason.PREEMPTED, now)
            if self.turn is not None:
                self.turn.stop_awaiting_repairs()

    def _tell_positions(self) -> None:
        for position, claim in enumerate(self.queue):
            status = tbcp.QueueStatus(self.ssrc, claim.priority, position)
            # A client that hears "queued" drops what it has captured, so one that is about to
            # get the floor by pre-emption is left to wait for its Granted.
            is_next = position == 0 and self._preempts(claim) and not claim.knows_it_waits
            if (
                status != claim.told
                and claim.asked
                and self._may_queue(claim.member)
                and not is_next
            ):
                claim.told, claim.knows_it_waits = status, True
                claim.member.tell(status)

    def _hand_on(self, now: float) -> None:
        previous, self.turn, self.was_used = self.turn, None, True
        if previous:
            previous.member.talked_until = now
            previous.member.settled_request = previous.claim.timestamp
        if self.queue:
            stop_at = now + (self.policy.max_talk or NEVER)
            self.turn = Turn(self.queue.pop(0), now + self.policy.end_of_media, stop_at)
        self.on_turn(previous, self.turn, now)
        if self.turn:
            self.turn.member.tell(self._granted())
        state = tbcp.encode(self._floor_state())
        for member in self.members:
            if member.in_audience and not self.holds(member):
                member.deliver(Channel.TBCP, state + member.receipt, now)
        self._tell_positions()
        if len(self.members) == 1 and not self.policy.allow_alone:
            self.revoke(RevokeReason.ALONE, now)

    def _granted(self) -> tbcp.Granted:
        limit = self.policy.max_talk
        seconds = tbcp.UNLIMITED if limit is None else math.ceil(limit)
        margin = None if limit is None else self.policy.alert_margin
        return tbcp.Granted(self.ssrc, seconds, self.participants, alert_margin=margin)

    def _floor_state(self) -> tbcp.Idle | tbcp.Taken:
        if self.turn is None:
            return tbcp.Idle(self.ssrc)
        talker, count = self.turn.member, self.participants
        if not talker.private:
            return tbcp.Taken(self.ssrc, talker.ssrc, talker.uri, talker.name, count)
        return tbcp.Taken(
            self.ssrc,
            talker.ssrc,
            ANONYMOUS_URI,
            participants=count,
            privacy=True,
            anonymous_identity=talker.alias,
        )
