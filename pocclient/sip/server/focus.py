"""Seats people in rooms, calls others in, and clears up after them."""

import asyncio
import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...errors import CallRejected, PocError
from ...model import Call, Talker
from ...net import addresses, environment
from ...server import Policy, Rights
from ...server.group import Group
from ...server.leg import MemberLeg
from ...tbcp import AckReason, Priority
from ..poc.names import ACCEPT_CONTACT, FACTORY, FEATURE_TAG
from ..stack import agent, syntax
from ..stack.agent import Agent
from ..stack.fields import URI
from ..stack.syntax import Refusal
from ..stack.transport import Flow
from .directory import Directory
from .registrar import Binding, Registrar
from .rooms import Party, Room, Seat

MAX_SEATS = 1000
MAX_SEATS_PER_USER = 16
RING_SECONDS = 35
_CLOSED_RIGHTS = Rights(max_priority=Priority.NORMAL, dispatcher=False)


class Focus:
    def __init__(self, sip: Agent, policy: Policy, directory: Directory | None) -> None:
        self.registrar = Registrar()
        self.rooms: dict[str, Room] = {}
        self.seats: dict[Seat, None] = {}
        self._arriving: list[str] = []
        self._agent, self._policy, self._directory = sip, policy, directory
        self._domain = directory.realm if directory else "pocclient.invalid"
        self._now = asyncio.get_running_loop().time
        # One SSRC for every room, or a client that changes rooms would think we had restarted.
        self._ssrc = environment.current.get().new_ssrc()
        self._lobby = Group(replace(policy, max_members=MAX_SEATS), self._ssrc)

    def party(self, user: str) -> Party:
        entry = self._directory.users.get(user) if self._directory else None
        name = entry.name if entry and entry.name else user
        return Party(user, Talker(str(URI("sip", self._domain, user)), name))

    def is_user(self, name: str) -> bool:
        if self._directory:
            return name in self._directory.users
        return name not in self.rooms and bool(
            self.registrar.find(name, self._now()) or self._roaming_seats(name)
        )

    def group_room(self, name: str, party: Party, encrypted: bool) -> Room:
        """The room of the group `name`, if `party` may enter it."""
        entry = self._directory.groups.get(name) if self._directory else None
        room = self.rooms.get(name)
        if (self._directory and entry is None) or (room and not room.is_group):
            raise Refusal(404, "No such group or user")
        if entry and party.user not in entry.members:
            raise Refusal(403, "Not a member of this group")
        if entry and entry.encrypted and not encrypted:
            raise Refusal(488, "This group needs TLS and SRTP; use sips:")
        if room is None:
            kind = "prearranged" if entry and entry.prearranged else "chat"
            room = self._new_room(name, kind, bool(entry and entry.encrypted))
            room.entry = entry
        return room

    def call_room(self, recipients: Sequence[URI], encrypted: bool) -> Room:
        if self._directory and not any(self.is_user(uri.user or "") for uri in recipients):
            raise Refusal(404, "No such user")
        kind = "1-1" if len(recipients) == 1 else "adhoc"
        return self._new_room(f"call-{syntax.token()}", kind, encrypted)

    async def seat(
        self, party: Party, room: Room | None, flow: Flow, *, srtp: bool, standby: bool
    ) -> Seat:
        """Open media ports for `party`. The caller must see to `unseat`."""
        users = [*(seat.party.user for seat in self.seats), *self._arriving]
        if len(users) >= MAX_SEATS or users.count(party.user) >= MAX_SEATS_PER_USER:
            raise Refusal(503, "Too many calls")
        # A roaming seat negotiates the most it could ever have; each room then limits it.
        rights = room.rights_of(party) if room else Rights()
        group = room.group if room else self._lobby
        with self._holding_place(party, room):
            if flow.local[0] in ("0.0.0.0", "::"):
                flow.local = (await addresses.local_host_towards(flow.remote), flow.local[1])
            leg = await MemberLeg.open(
                group, party.talker, rights, flow.local[0], srtp=srtp, standby=standby
            )
        seat = Seat(party, leg, room, roaming=room is None)
        self.seats[seat] = None
        if room:
            room.seats.append(seat)
        if seat.roaming and leg.member.line:
            leg.member.line.on_settled = lambda answer: self._on_settled(seat, answer)
        leg.member.on_gone = lambda: self._on_gone(seat)
        return seat

    async def attend(self, seat: Seat) -> None:
        """Keep the seat until its call ends."""
        assert seat.dialog is not None
        try:
            await seat.dialog.ended.wait()
        finally:
            self.unseat(seat)

    def unseat(self, seat: Seat) -> None:
        self.seats.pop(seat, None)
        seat.leg.close()
        self._leave_room(seat)

    def contact(self, flow: Flow, room: Room | None) -> str:
        if room is None:
            return agent.contact(flow, FACTORY) + f";{FEATURE_TAG}"
        return agent.contact(flow, room.name, f";session={room.kind}") + f";{FEATURE_TAG};isfocus"

    def enter(self, seat: Seat, room: Room) -> None:
        """Keep a place in `room` for a roaming seat, until `connect` or `send_away`."""
        if room.group.core.full:
            raise Refusal(503, "The group is full")
        seat.room = room
        room.seats.append(seat)
        member = seat.leg.member
        member.rights = room.rights_of(seat.party)
        member.private = member.rights.private or seat.party.talker.anonymous

    def connect(self, seat: Seat, room: Room, call: Call) -> asyncio.Future[AckReason | None]:
        """Send Connect to a seat that has entered `room`. The result is its answer."""
        seat.answer = asyncio.get_running_loop().create_future()
        with room.group.acting() as now:
            room.group.core.invite(seat.leg.member, call, now)
        seat.leg.move(room.group)
        return seat.answer

    def send_away(self, seat: Seat) -> None:
        """End the seat's call; a pre-established session itself goes on."""
        if seat.roaming and seat.leg.group is self._lobby:
            self._leave_room(seat)
        elif seat.leg.member.line:
            with seat.leg.group.acting() as now:
                seat.leg.group.core.dismiss(seat.leg.member, now)
        elif seat.dialog:
            seat.dialog.hang_up()

    def invite_all(
        self, room: Room, inviter: Seat, recipients: Sequence[URI]
    ) -> list[asyncio.Task[int]]:
        """Call `recipients`, or a prearranged group's members. Each task gives a SIP code."""
        is_first = not any(seat.in_call for seat in room.seats if seat is not inviter)
        if room.kind == "prearranged" and room.entry and is_first:
            absent = room.entry.members.keys() - {seat.party.user for seat in room.seats}
            recipients = [URI("sip", self._domain, user) for user in sorted(absent)]
        wanted = {uri.user or "": uri for uri in recipients if uri.user != inviter.party.user}
        call = room.call_from(inviter.party, tuple(str(syntax.bare(u)) for u in wanted.values()))
        tasks = [self._agent.spawn(self._invite(room, inviter, u, call)) for u in wanted.values()]
        for task in tasks:
            room.invitations.add(task)
            task.add_done_callback(room.invitations.discard)
            task.add_done_callback(lambda _: self.tidy(room))
        return tasks

    def tidy(self, room: Room) -> None:
        """End a call that has only one person left, and forget an empty room."""
        if room.arriving:
            return
        if not room.is_group and len(room.seats) == 1 and not room.invitations:
            self.send_away(room.seats[0])
        if all(seat.ringing for seat in room.seats):
            for task in room.invitations:
                task.cancel()
        if not room.seats and not room.invitations and self.rooms.get(room.name) is room:
            del self.rooms[room.name]
            room.group.close()

    def close(self) -> None:
        for group in (self._lobby, *(room.group for room in self.rooms.values())):
            group.close()

    @contextlib.contextmanager
    def _holding_place(self, party: Party, room: Room | None) -> Iterator[None]:
        self._arriving.append(party.user)
        if room:
            room.arriving += 1
        try:
            yield
        finally:
            self._arriving.remove(party.user)
            if room:
                room.arriving -= 1

    def _new_room(self, name: str, kind: str, encrypted: bool) -> Room:
        rights = _CLOSED_RIGHTS if self._directory else self._policy.default_rights
        uri = str(URI("sip", self._domain, name))
        room = Room(name, uri, kind, Group(self._policy, self._ssrc), rights, encrypted)
        self.rooms[name] = room
        return room

    def _roaming_seats(self, user: str) -> list[Seat]:
        return [s for s in self.seats if s.roaming and s.dialog and s.party.user == user]

    async def _invite(self, room: Room, inviter: Seat, uri: URI, call: Call) -> int:
        user = uri.user or ""
        lines = [s for s in self._roaming_seats(user) if s.is_secure or not room.encrypted]
        bindings = self.registrar.find(user, self._now())
        if not bindings and inviter.proxy and not self._directory:
            bindings = [replace(inviter.proxy, contact=uri)]
        code = 486 if lines else 480
        with contextlib.suppress(TimeoutError, Refusal, PocError):
            async with asyncio.timeout(RING_SECONDS):
                if free := [seat for seat in lines if seat.room is None]:
                    return await self._invite_on_line(free[0], room, call)
                for binding in bindings:
                    if binding.flow.secure or not room.encrypted:
                        code = await self._invite_by_sip(self.party(user), binding, room, call)
                    if code in (200, 603):
                        break
                return code
        return 480

    async def _invite_on_line(self, seat: Seat, room: Room, call: Call) -> int:
        self.enter(seat, room)
        seat.ringing = True
        try:
            answer = await self.connect(seat, room, call)
        except asyncio.CancelledError:
            if seat.room is room:
                self.send_away(seat)
            raise
        finally:
            seat.ringing = False
        codes = {AckReason.ACCEPTED: 200, AckReason.BUSY: 486, None: 480}
        return codes.get(answer, 603)

    async def _invite_by_sip(self, party: Party, binding: Binding, room: Room, call: Call) -> int:
        flow = binding.flow
        seat = await self.seat(party, room, flow, srtp=flow.secure, standby=False)
        seat.ringing = True
        assert call.inviter is not None
        inviter = syntax.name_address(call.inviter.uri or "", call.inviter.name)
        headers = [
            ("From", syntax.name_address(room.uri, call.group_name) if room.is_group else inviter),
            ("To", syntax.name_address(party.talker.uri or "")),
            ("Referred-By", inviter),
            ACCEPT_CONTACT,
            ("Contact", self.contact(flow, room)),
        ]
        try:
            seat.dialog = await self._agent.invite(flow, binding.contact, seat.leg, headers)
        except PocError as error:
            status = error.status if isinstance(error, CallRejected) else 480
            return status if status in (404, 486, 603) else 480
        finally:
            if seat.dialog is None:
                self.unseat(seat)
        seat.ringing = False
        seat.leg.member.private |= seat.dialog.private
        self._agent.spawn(self.attend(seat))
        return 200

    def _on_settled(self, seat: Seat, answer: AckReason | None) -> None:
        if seat.answer and not seat.answer.done():
            seat.answer.set_result(answer)
        if answer != AckReason.ACCEPTED:
            # Later, because the group is in the middle of its own work.
            asyncio.get_running_loop().call_soon(self._return_to_lobby, seat)

    def _return_to_lobby(self, seat: Seat) -> None:
        seat.leg.move(self._lobby)
        self._leave_room(seat)

    def _on_gone(self, seat: Seat) -> None:
        """Its media has stopped. If it is leaving in good order, its own BYE is on the way."""
        if seat.dialog:
            asyncio.get_running_loop().call_later(1, seat.dialog.hang_up, 408)

    def _leave_room(self, seat: Seat) -> None:
        room, seat.room = seat.room, None
        if seat.answer and not seat.answer.done():
            seat.answer.set_result(None)
        if room:
            room.seats.remove(seat)
            self.tidy(room)
