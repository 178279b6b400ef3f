"""Seats people in rooms, and clears up after them."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from ...model import Call
from ...net import addresses, environment
from ...server import Policy, Rights
from ...server.group import Group
from ...server.leg import MemberLeg
from ...tbcp import AckReason
from ..poc.names import FACTORY, FEATURE_TAG
from ..stack import syntax
from ..stack.conversation import contact
from ..stack.fields import URI
from ..stack.flow import Flow
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .devices import Device
from .rooms import Room, Seat
from .rules import Party, Rules

MAX_SEATS = 4000
MAX_RESTING = 1000
REST_SECONDS = 75.0
"""How long an empty group keeps what was said, for members who are out of reach."""


class Focus:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.rooms: dict[str, Room] = {}
        self.seats: dict[Seat, None] = {}
        self.arriving: list[str] = []
        """The users whose ports are being opened."""
        self.on_change: Callable[[str], None] = lambda name: None
        """Somebody has come to the room of this name, or gone."""
        self.on_subscribe: Callable[[Party, Device, str, ServerTransaction], None] = lambda *_: None
        """Somebody in the room of this name asks, within their call, who else is."""
        self._resting: dict[str, tuple[Group, asyncio.TimerHandle]] = {}
        self._loop = asyncio.get_running_loop()
        # One SSRC for every room, or a client that changes rooms would think we had restarted.
        self._ssrc = environment.current.get().new_ssrc()
        self._lobby = Group(_for_lobby(rules.policy), self._ssrc, "standby")

    def seats_of(self, user: str) -> list[Seat]:
        return [seat for seat in self.seats if seat.party.user == user]

    def lines_of(self, user: str) -> list[Seat]:
        """The user's pre-established sessions."""
        return [seat for seat in self.seats_of(user) if seat.roaming and seat.dialog]

    def was_group(self, name: str) -> bool:
        return name in self.rooms or name in self._resting

    def group_room(self, name: str, party: Party, encrypted: bool) -> Room:
        """The room of the group `name`, if `party` may enter it."""
        room = self.rooms.get(name)
        if name == FACTORY or (room and not room.is_group):
            raise Refusal(404, "No such group or user")
        self.rules.check_member(party, name, encrypted=encrypted)
        if room is None:
            room = self.rooms[name] = Room(name, self.rules, self._wake(name))
        return room

    def call_room(self, recipients: Sequence[URI], encrypted: bool) -> Room:
        directory = self.rules.directory
        if directory and not any(uri.user in directory.users for uri in recipients):
            raise Refusal(404, "No such user")
        name, kind = f"call-{syntax.token()}", "1-1" if len(recipients) == 1 else "adhoc"
        self.rooms[name] = Room(name, self.rules, self._wake(name), kind, encrypted)
        return self.rooms[name]

    async def seat(
        self, party: Party, device: Device, room: Room | None, *, srtp: bool, standby: bool
    ) -> Seat:
        """Open media ports for `party`. The caller must see to `unseat`."""
        if len(self.seats) + len(self.arriving) >= MAX_SEATS:
            raise Refusal(503, "Too many calls")
        rules = self.rules
        # A roaming seat negotiates the most it could ever have; each room then limits it.
        rights = rules.rights(party, room.name) if room else Rights()
        with self.holding_place(party, room):
            leg = await MemberLeg.open(
                room.group if room else self._lobby,
                party.talker,
                rights,
                await self._media_host(device.flow),
                srtp=srtp,
                standby=standby,
                public_host=rules.public_host,
                media_ports=rules.media_ports,
            )
        seat = Seat(party, device, leg, room, roaming=room is None)
        self.seats[seat] = None
        if room:
            room.seats.append(seat)
        if seat.roaming and leg.member.line:
            leg.member.line.on_settled = lambda answer: self._on_settled(seat, answer)
        leg.source = leg.member.address = device.source
        try:
            self.check(seat, encrypted=device.flow.secure)  # There may have been a reload.
        except Refusal:
            self.unseat(seat)
            raise
        return seat

    @contextlib.contextmanager
    def holding_place(self, party: Party, room: Room | None) -> Iterator[None]:
        """Count `party` as on its way, so that `room` is not cleared away meanwhile."""
        self.arriving.append(party.user)
        if room:
            room.arriving += 1
        try:
            yield
        finally:
            self.arriving.remove(party.user)
            if room:
                room.arriving -= 1

    def check(self, seat: Seat, *, encrypted: bool) -> None:
        """Raise a Refusal if the rules no longer allow `seat` where it is."""
        self.rules.check_user(seat.party)
        if seat.room and seat.room.is_group:
            self.rules.check_member(seat.party, seat.room.name, encrypted=encrypted)

    def unseat(self, seat: Seat) -> None:
        if seat in self.seats:
            del self.seats[seat]
            seat.leg.close()
            self._leave_room(seat)

    def end(self, seat: Seat, why: Refusal) -> None:
        """End a SIP call at once, with a cause: after 408 and 503 our client calls again."""
        if seat.dialog:
            seat.dialog.hang_up(why.code, why.args[1])
        else:
            seat.abort(why)
        self.unseat(seat)

    def contact(self, flow: Flow, room: Room | None) -> str:
        if room is None:
            return f"{contact(flow, FACTORY)};{FEATURE_TAG}"
        return f"{contact(flow, room.name, f';session={room.kind}')};{FEATURE_TAG};isfocus"

    def enter(self, seat: Seat, room: Room) -> None:
        """Keep a place in `room` for a roaming seat, until `connect` or `send_away`."""
        if room.group.core.full:
            raise Refusal(503, "The group is full")
        seat.room = room
        room.seats.append(seat)
        member = seat.leg.member
        member.rights = self.rules.rights(seat.party, room.name)
        member.private = member.rights.private or seat.party.talker.anonymous

    def connect(self, seat: Seat, room: Room, call: Call) -> asyncio.Future[AckReason | None]:
        """Send Connect to a seat that has entered `room`. The result is its answer."""
        seat.answer = self._loop.create_future()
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
        elif seat.dialog and seat.room and seat.room.failure:
            seat.dialog.hang_up(*seat.room.failure.args)
        elif seat.dialog:
            seat.dialog.hang_up()

    def tidy(self, room: Room) -> None:
        """End a call that has only one person left, and forget an empty room."""
        if room.arriving:
            return
        if not room.is_group and len(room.seats) == 1 and not room.invitations:
            self.send_away(room.seats[0])
        if all(seat.ringing for seat in room.seats) and not any(
            seat.is_owed_speech() for seat in room.seats
        ):
            for task in room.invitations:
                task.cancel()
        if not room.seats and not room.invitations and self.rooms.get(room.name) is room:
            del self.rooms[room.name]
            if room.is_group:
                self._rest(room)
            else:
                room.group.close()
        self.on_change(room.name)

    def apply_policy(self) -> None:
        self._lobby.set_policy(_for_lobby(self.rules.policy))
        for room in self.rooms.values():
            room.group.set_policy(self.rules.policy)

    def close(self) -> None:
        for name in list(self._resting):
            self._forget(name)
        for group in (self._lobby, *(room.group for room in self.rooms.values())):
            group.close()

    async def _media_host(self, flow: Flow) -> str:
        if self.rules.public_host and flow.via_proxy:
            return self.rules.host  # The proxy may be on loopback, where no media will come.
        if flow.local[0] in ("0.0.0.0", "::"):
            flow.local = (await addresses.local_host_towards(flow.remote), flow.local[1])
        return flow.local[0]

    def _rest(self, room: Room) -> None:
        if len(self._resting) >= MAX_RESTING:
            self._forget(next(iter(self._resting)))
        timer = self._loop.call_later(REST_SECONDS, self._forget, room.name)
        self._resting[room.name] = (room.group, timer)

    def _wake(self, name: str) -> Group:
        if name not in self._resting:
            return Group(self.rules.policy, self._ssrc, name)
        group, timer = self._resting.pop(name)
        timer.cancel()
        group.set_policy(self.rules.policy)
        return group

    def _forget(self, name: str) -> None:
        self._wake(name).close()

    def _on_settled(self, seat: Seat, answer: AckReason | None) -> None:
        if seat.answer and not seat.answer.done():
            seat.answer.set_result(answer)
        if answer != AckReason.ACCEPTED:
            # Later, because the group is in the middle of its own work.
            self._loop.call_soon(self._return_to_lobby, seat)

    def _return_to_lobby(self, seat: Seat) -> None:
        seat.leg.move(self._lobby)
        self._leave_room(seat)

    def _leave_room(self, seat: Seat) -> None:
        room, seat.room = seat.room, None
        if seat.answer and not seat.answer.done():
            seat.answer.set_result(None)
        if room:
            room.seats.remove(seat)
            self.tidy(room)


def _for_lobby(policy: Policy) -> Policy:
    return replace(policy, max_members=MAX_SEATS)
