"""A member that joins by SDP, with ports and keys of its own."""

import asyncio
from typing import Protocol, Self

from .. import tbcp
from ..errors import NetworkError
from ..model import Address, Agreement, Channel, FloorTerms, Talker
from ..net import environment
from ..net.alarm import Alarm
from ..net.media import NegotiatedLink
from ..rtp.srtp import MAX_SOURCES
from .group import Group
from .member import Member
from .phone import Phone
from .policy import Rights


class Leg(Protocol):
    """The server's end of one member's media. The member joins with the first exchange."""

    def offer(self) -> str:
        """Return our SDP offer."""

    def accept(self, answer: str) -> None:
        """Take the member's answer to our offer."""

    def answer(self, offer: str) -> str:
        """Take the member's offer, and return our answer."""


class MemberLeg(Leg):
    def __init__(self, group: Group, media: NegotiatedLink, who: Talker, rights: Rights) -> None:
        self.group = group
        self.member = Member(who.uri or "", who.name, rights, Agreement((), {}), self._send)
        self.member.private |= who.anonymous
        self.member.signalled = True
        self.member.on_gone = self._on_gone
        self.link = media.link
        self.implicit_request = False
        """Whether the next offer counts as a request for the floor, if it has `tb_granted=1`."""
        self.source: Address | None = None
        """Where signalling says that it is. The operator is shown this, not what SDP claims."""
        self._media = media
        self._closed = self._fell_silent = False
        self._loop = asyncio.get_running_loop()
        self._phone: Phone | None = None
        self._alarm = Alarm(self._on_alarm)
        media.link.on_datagram = self._on_datagram
        media.link.on_moved = self._on_moved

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
        media_ports: tuple[int, int] | None = None,
    ) -> Self:
        media = await NegotiatedLink.open(
            host,
            codec=None,
            ptime=20,
            terms=_terms(group, rights),
            require_srtp=srtp,
            as_server=True,
            repair=True,
            public_host=public_host,
            media_ports=media_ports,
        )
        leg = cls(group, media, who, rights)
        leg.member.line = group.new_line(leg.member) if standby else None
        return leg

    def offer(self) -> str:
        return self._media.negotiator.offer()

    def accept(self, answer: str) -> None:
        self._agree(self._media.accept(answer))

    def answer(self, offer: str) -> str:
        text, agreement = self._media.answer(offer)
        self._agree(agreement)
        asks, self.implicit_request = self.implicit_request and agreement.wants_floor, False
        return self._media.negotiator.grant() if asks and self._request_floor() else text

    def renew_terms(self, rights: Rights) -> bool:
        """Take up new rights and policy. Return whether it takes a new offer to tell the member."""
        negotiator = self._media.negotiator
        before, negotiator.terms = negotiator.terms, _terms(self.group, rights)
        return negotiator.terms != before and self._phone is None

    def take_info(self, body: bytes) -> None:
        """Take the body of a SIP INFO that reports a key press. Only a plain phone's counts."""
        if self._phone:
            self._phone.take_info(body, self._loop.time())
            self._alarm.set(self._phone.deadline)

    def move(self, group: Group) -> None:
        """Make the member one of `group`, and of no other."""
        if self.member in group.core.members or self._closed:
            return
        if group.core.full:
            raise NetworkError("The group is full. Try again later.")
        self._leave()
        self.group, self._fell_silent = group, False
        with group.acting() as now:
            group.core.add(self.member, now)

    def close(self) -> None:
        self._closed = True
        self._leave()
        self._phone = None
        self._alarm.cancel()
        self.link.close()

    def _agree(self, agreement: Agreement) -> None:
        if (agreement.floor is None) != (self._phone is not None):
            # It becomes a phone, or stops being one, and the group meets it anew.
            self._leave()
            self._phone = None if agreement.floor else self._new_phone(agreement)
            self.member.ssrc = self._phone.ssrc if self._phone else None
        if self._phone:
            self._phone.agree(agreement)
        # A phone's numbering is its adapter's business.
        self.member.encrypted = self.link.encrypted and not self._phone
        is_hold = self.member.agreement.heard and not agreement.heard
        self.member.agree(self._phone.agreement if self._phone else agreement)
        if is_hold and self.member in self.group.core.members:
            # What it sends from now on is at best music, and it may never send its Release.
            with self.group.acting() as now:
                self.group.core.arbiter.withdraw(self.member, now)
        self.move(self.group)

    def _new_phone(self, agreement: Agreement) -> Phone:
        world = environment.current.get()
        return Phone(
            agreement,
            (world.new_ssrc(), world.new_ssrc()),
            to_phone=self.link.send,
            to_group=self._speak_for_phone,
            ntp_time=world.ntp_clock(),
            random=world.random,
        )

    def _speak_for_phone(self, channel: Channel, data: bytes) -> None:
        if channel is Channel.TBCP:
            # Later, since this may be the answer to a group that is in the middle of its work.
            self._loop.call_soon(self._tell_group, data)
        else:
            self._tell_group(data)

    def _on_alarm(self, now: float) -> None:
        if self._phone:
            self._phone.handle_timer(now)
            self._alarm.set(self._phone.deadline)

    def _request_floor(self) -> bool:
        arbiter = self.group.core.arbiter
        if arbiter.turn is None and self.member.in_call:
            with self.group.acting() as now:
                arbiter.receive(self.member, tbcp.Request(self.member.ssrc or 0), now)
        return arbiter.holds(self.member)

    def _send(self, channel: Channel, data: bytes) -> None:
        if self._phone:
            self._phone.from_group(channel, data, self._loop.time())
            self._alarm.set(self._phone.deadline)
            return
        self.link.send(channel, data)
        if channel is not Channel.RTP and self.link.sources_sent >= MAX_SOURCES:
            self._loop.call_soon(self._retire)

    def _retire(self) -> None:
        """Keys cannot forget a source, so end the leg; a new one has new keys."""
        if not self._closed:
            self.member.on_gone()
            self.close()

    def _on_gone(self) -> None:
        """Signalling that ends the call instead puts its own in the place of this."""
        silent_at = self.member.heard_at + self.group.core.policy.member_timeout
        self._fell_silent = self._loop.time() >= silent_at

    def _take_back(self) -> None:
        """It was only out of reach, and its ports and keys still stand."""
        group, member = self.group, self.member
        is_displaced = group.core.full or group.core.with_ssrc(member.ssrc or 0) is not None
        if not (is_displaced or group.keeps_out(member.uri)):
            group.set_rights(member, group.core.policy.rights_of(member.uri))
            self.move(group)

    def _on_moved(self) -> None:
        self.member.address = self.source or self.link.remote or self.member.address
        if self.link.remote and self.member in self.group.core.members:
            with self.group.acting() as now:
                self.group.core.moved(self.member, now)

    def _leave(self) -> None:
        if self._phone:
            self._phone.unkey()
        with self.group.acting() as now:
            self.group.core.remove(self.member, now)

    def _on_datagram(self, datagram: bytes) -> None:
        if self._fell_silent:
            self._take_back()
        if self._phone:
            self._phone.from_phone(datagram, self._loop.time())
            self._alarm.set(self._phone.deadline)
        else:
            self._tell_group(datagram)

    def _tell_group(self, datagram: bytes) -> None:
        if self.member in self.group.core.members:
            self.group.receive(self.member, datagram)


def _terms(group: Group, rights: Rights) -> FloorTerms:
    return FloorTerms(group.core.policy.queuing, rights.max_priority)
