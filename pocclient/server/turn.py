"""A claim on the floor, and the turn that it becomes."""

from collections import deque
from dataclasses import dataclass, field

from .. import tbcp
from ..model import NEVER
from ..rtp.packets import wrapped
from ..rtp.repair.requester import Requester
from ..tbcp import Priority
from .member import Member

REORDERING = 4
"""The last packet may have overtaken this many, which are also waited for, but briefly."""
REORDERING_WAIT = 0.06
REPAIR_WAIT = 3.0
"""The most that the floor is kept from others while the end of a burst is repaired."""


@dataclass(eq=False)
class Claim:
    member: Member
    priority: Priority
    order: int
    """The NTP time that ranks it within its priority."""
    timestamp: int | None
    """As the member sent it."""
    asked: bool = True
    """False if somebody else asked on the member's behalf."""
    told: tbcp.QueueStatus | None = None
    knows_it_waits: bool = False


@dataclass(eq=False)
class Turn:
    """The floor in one member's hands."""

    claim: Claim
    silent_at: float
    """T1."""
    stop_at: float
    """T2."""
    ends_at: float = NEVER
    """T3, or the wait for the last packet."""
    revoke: tbcp.Revoke | None = None
    repeat_revoke_at: float = NEVER
    release: tbcp.Release | None = None
    gaps: Requester | None = None
    """Set if the talker repairs."""
    _impatient_at: float = NEVER
    _first: int | None = None
    _recent: deque[int] = field(default_factory=lambda: deque(maxlen=4 * REORDERING))

    @property
    def member(self) -> Member:
        return self.claim.member

    @property
    def ending(self) -> bool:
        return self.ends_at != NEVER

    @property
    def deadline(self) -> float:
        if self.ending:
            return min(self.ends_at, self.repeat_revoke_at)
        return min(self.silent_at, self.stop_at)

    def admits(self, sequence: int) -> bool:
        """Note a packet, and return False if it was sent after the Release."""
        last = self.release.last_sequence if self.release else None
        if self._first is None:
            self._first = sequence
        self._recent.append(sequence)
        return self.gaps is None or last is None or wrapped(sequence - last, 16) <= 0

    def begins_after(self, last: int | None) -> bool:
        """Whether a Release that names this packet is for an earlier turn, and was overtaken."""
        if last is None or not self.member.greeted:
            return False
        # With a Release for this turn comes the span of its packets.
        return self.gaps is None or self.gaps.unwrap(last) < self.gaps.lowest

    def await_end(self, last: int | None, wait: float, now: float) -> None:
        """The Release has come, and the last packets may still be on their way."""
        self.ends_at = self._impatient_at = now if last is None else now + wait
        if self.gaps is not None:
            self.ends_at = now + REPAIR_WAIT
            if last is not None:
                self.gaps.cover(self.gaps.lowest, self.gaps.unwrap(last), now)
            self.gaps.tail_known = True

    def stop_awaiting_repairs(self) -> None:
        self.ends_at = min(self.ends_at, self._impatient_at)

    def shorten_wait(self, now: float) -> None:
        """After a Release: end now if everything is in, or soon if the last packet is."""
        if self.gaps is not None:
            self.ends_at = now if self.gaps.complete else self.ends_at
            return
        last = self.release.last_sequence if self.release else None
        if last is None or self._first is None or last not in self._recent:
            return
        count = min(REORDERING, wrapped(last - self._first, 16))
        whole = all((last - back) % 2**16 in self._recent for back in range(1, count + 1))
        self.ends_at = min(self.ends_at, now if whole else now + REORDERING_WAIT)
