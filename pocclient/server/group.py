"""Runs a GroupCore on the event loop."""

import asyncio
import contextlib
from collections.abc import Iterator

from ..net import environment
from ..net.alarm import Alarm
from .core import GroupCore
from .journal import place_of
from .line import Line
from .member import Member
from .policy import Policy, Rights
from .status import GroupStatus, MemberStatus

KICK_SECONDS = 60.0


class Group:
    def __init__(self, policy: Policy, ssrc: int | None = None, name: str = "direct") -> None:
        world = environment.current.get()
        self.name = name
        ssrc = ssrc or world.new_ssrc()
        self.core = GroupCore(ssrc, policy, world.ntp_clock(), world.random, name)
        self._now = asyncio.get_running_loop().time
        self._alarm = Alarm(self._on_alarm)
        self._kicked_until: dict[str, float] = {}

    @contextlib.contextmanager
    def acting(self) -> Iterator[float]:
        """Wrap every use of the core: gives the time, and afterwards sees to the timers."""
        try:
            yield self._now()
        finally:
            self._alarm.set(self.core.deadline)

    def receive(self, member: Member, datagram: bytes) -> None:
        """As within `acting`, which costs too much for every packet."""
        try:
            self.core.receive(member, datagram, self._now())
        finally:
            self._alarm.set(self.core.deadline)

    def new_line(self, member: Member) -> Line:
        return Line(self.core.ssrc, member.tell, self.core.policy.resend)

    def status(self) -> GroupStatus:
        arbiter = self.core.arbiter
        members = {member: status_of(member) for member in self.core.members}
        talker = members.get(arbiter.turn.member) if arbiter.turn else None
        queue = tuple(members[claim.member] for claim in arbiter.queue)
        return GroupStatus(self.name, tuple(members.values()), talker, queue, self.core.dropped)

    def set_rights(self, member: Member, rights: Rights) -> None:
        with self.acting() as now:
            self.core.set_rights(member, rights, now)

    def set_policy(self, policy: Policy) -> None:
        """The turn in progress keeps the limit that it was granted with."""
        with self.acting():
            self.core.set_policy(policy)

    def keep_out(self, uri: str) -> None:
        """For direct mode, where a member that is removed would join again with its next report."""
        now = self._now()
        self._kicked_until = {u: until for u, until in self._kicked_until.items() if until > now}
        self._kicked_until[uri] = now + KICK_SECONDS

    def keeps_out(self, uri: str) -> bool:
        return uri in self._kicked_until and self._now() < self._kicked_until[uri]

    def close(self) -> None:
        self.core.close()
        self._alarm.cancel()

    def _on_alarm(self, now: float) -> None:
        with self.acting():
            self.core.handle_timer(now)


def status_of(member: Member) -> MemberStatus:
    return MemberStatus(
        member.uri,
        member.name,
        place_of(member),
        standby=not member.in_call,
        loss_up=member.quality.up.fraction,
        loss_down=member.quality.down.fraction,
        round_trip=member.quality.round_trip,
    )
