"""A group on the event loop, and the members that join it by SDP."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator

from ..errors import InvalidArgument, NetworkError
from ..model import Agreement, Call, FloorTerms, Talker
from ..net import environment
from ..net.alarm import Alarm
from ..net.media import NegotiatedLink
from ..tbcp import RevokeReason
from .core import GroupCore
from .line import Line
from .member import Member
from .policy import Policy, Rights


class Group:
    """One floor and the members around it."""

    def __init__(self, policy: Policy, ssrc: int | None = None) -> None:
        world = environment.current.get()
        self._core = GroupCore(ssrc or world.new_ssrc(), policy, world.ntp_clock(), world.random)
        self._now = asyncio.get_running_loop().time
        self._alarm = Alarm(self._on_alarm)

    @property
    def members(self) -> list[Talker]:
        """Everybody, on standby or not, under their own names."""
        return [member.identity for member in self._core.members]

    @property
    def talker(self) -> Talker | None:
        turn = self._core.arbiter.turn
        return turn.member.identity if turn else None

    @property
    def queue(self) -> list[Talker]:
        return [claim.member.identity for claim in self._core.arbiter.queue]

    @property
    def dropped(self) -> int:
        """Datagrams that were malformed, over the rate limit, or from a stranger."""
        return self._core.dropped

    def revoke(self, reason: RevokeReason = RevokeReason.OTHER) -> None:
        """Take the floor from whoever has it."""
        with self._acting() as now:
            self._core.arbiter.revoke(reason, now)

    def invite(self, user: str, call: Call | None = None) -> None:
        """Send Connect, with the items of `call`, to the standby clients with this URI."""
        with self._acting() as now:
            for member in self._on_standby(user):
                self._core.invite(member, call or Call(), now)

    def dismiss(self, user: str) -> None:
        """Send Disconnect to the standby clients with this URI."""
        with self._acting() as now:
            for member in self._on_standby(user):
                self._core.dismiss(member, now)

    @contextlib.asynccontextmanager
    async def leg(
        self,
        user: str,
        name: str | None = None,
        *,
        host: str = "127.0.0.1",
        srtp: bool = False,
        standby: bool = False,
    ) -> AsyncIterator["Leg"]:
        """Open ports on `host` for a member that your own signalling has identified."""
        policy = self._core.policy
        rights = policy.rights.get(user, policy.default_rights)
        leg = await Leg.open(self, Talker(user, name), rights, host, srtp=srtp, standby=standby)
        try:
            yield leg
        finally:
            leg.close()
        await leg._media.link.wait_closed()

    def _on_standby(self, user: str) -> list[Member]:
        found = [member for member in self._core.members if member.uri == user and member.line]
        if not found:
            raise InvalidArgument(f"{user!r} has no standby session. Choose from server.members.")
        return found

    def _new_line(self, member: Member) -> Line:
        return Line(self._core.ssrc, member.tell, self._core.policy.resend)

    @contextlib.contextmanager
    def _acting(self) -> Iterator[float]:
        """Give the time, and afterwards see to the core's timers."""
        try:
            yield self._now()
        finally:
            self._alarm.set(self._core.deadline)

    def _on_alarm(self, now: float) -> None:
        with self._acting():
            self._core.handle_timer(now)

    def _close(self) -> None:
        self._core.close()
        self._alarm.cancel()


class Leg:
    """The server's end of one member's media. The member joins with the first exchange."""

    def __init__(self, group: Group, media: NegotiatedLink, member: Member) -> None:
        self._group = group
        self._media = media
        self._member = member
        self._on_gone: Callable[[], None] = lambda: None
        member.on_gone = lambda: self._on_gone()
        media.link.on_datagram = self._on_datagram

    @classmethod
    async def open(
        cls,
        group: Group,
        who: Talker,
        rights: Rights,
        host: str,
        *,
        srtp: bool,
        standby: bool,
        public_host: str | None = None,
    ) -> "Leg":
        media = await NegotiatedLink.open(
            host,
            codec=None,
            ptime=20,
            terms=FloorTerms(group._core.policy.queuing, rights.max_priority),
            require_srtp=srtp,
            as_server=True,
            public_host=public_host,
        )
        member = Member(who.uri or "", who.name, rights, Agreement((), {}), media.link.send)
        member.private |= who.anonymous
        member.line = group._new_line(member) if standby else None
        return cls(group, media, member)

    def offer(self) -> str:
        """Return our SDP offer."""
        return self._media.negotiator.offer()

    def accept(self, answer: str) -> None:
        """Take the member's answer to our offer."""
        self._join(self._media.accept(answer))

    def answer(self, offer: str) -> str:
        """Take the member's offer, and return our answer."""
        text, agreement = self._media.answer(offer)
        self._join(agreement)
        return text

    def close(self) -> None:
        """Remove the member and close the ports."""
        with self._group._acting() as now:
            self._group._core.remove(self._member, now)
        self._media.link.close()

    def _join(self, agreement: Agreement) -> None:
        self._member.agree(agreement)
        self._move(self._group)

    def _move(self, group: Group) -> None:
        if self._member in group._core.members:
            return
        if group._core.full:
            raise NetworkError("The group is full. Try again later.")
        with self._group._acting() as now:
            self._group._core.remove(self._member, now)
        self._group = group
        with group._acting() as now:
            group._core.add(self._member, now)

    def _on_datagram(self, datagram: bytes) -> None:
        if self._member in self._group._core.members:
            with self._group._acting() as now:
                self._group._core.receive(self._member, datagram, now)
