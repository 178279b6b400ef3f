"""Tells subscribers who is in a room (RFC 4575)."""

import asyncio
from dataclasses import dataclass

from ..poc import conference
from ..poc.conference import Endpoint, User, Users, Writer
from ..poc.names import FEATURE_TAG
from ..stack import syntax
from ..stack.agent import Agent
from ..stack.conversation import contact
from ..stack.subscription import Notifier
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .devices import Device
from .focus import Focus
from .rules import Party

SPARE_SUBSCRIPTIONS = 8
"""For each user, beyond one for each call."""
MAX_LISTED = 200
"""Telling everybody of everybody takes time by the square, and would hold up the audio."""
LOOK_SECONDS = 1.0
"""Rooms say when seats come and go. What happens in the media is found by looking."""
SECONDS_PER_SUBSCRIBER = 0.01
"""Changes are gathered for this long, so that a large group filling up is not told of each."""
USERS_PER_DATAGRAM = 24
_ACCEPTABLE = (conference.CONTENT_TYPE, "application/*", "*/*")


@dataclass(eq=False)
class _Subscription:
    party: Party
    device: Device
    notifier: Notifier


@dataclass
class _Conference:
    users: Users
    subscriptions: list[_Subscription]
    timer: asyncio.TimerHandle | None = None


class Conferences:
    def __init__(self, agent: Agent, focus: Focus) -> None:
        self._agent, self._focus = agent, focus
        self._loop = asyncio.get_running_loop()
        self._watched: dict[str, _Conference] = {}
        focus.on_change, focus.on_subscribe = self.look_soon, self.subscribe

    def subscribe(
        self, party: Party, device: Device, name: str, transaction: ServerTransaction
    ) -> None:
        request = transaction.request
        if syntax.word_of(request, "Event")[0] != conference.EVENT:
            raise Refusal(489, headers=[("Allow-Events", conference.EVENT)])
        accepted = [text.partition(";")[0].lower() for text in syntax.values(request, "Accept")]
        if accepted and not any(kind.strip() in _ACCEPTABLE for kind in accepted):
            raise Refusal(406, headers=[("Accept", conference.CONTENT_TYPE)])
        self._check(party, device, name)
        self._make_way(party, device, name)
        own = f"{contact(device.flow, name)};{FEATURE_TAG};isfocus"
        notifier = self._agent.accept_subscription(transaction, own)
        watched = self._watched.setdefault(name, _Conference(self._users_in(name), []))
        watched.subscriptions.append(_Subscription(party, device, notifier))
        writer = Writer(str(self._focus.rules.uri(name)))

        def render(full: bool) -> tuple[str, bytes]:
            flow = notifier.flow
            limit = MAX_LISTED if flow.reliable and not flow.via_proxy else USERS_PER_DATAGRAM
            body = writer.write(self._users_in(name) if full else watched.users, full, limit)
            if writer.has_more:
                notifier.changed()
            return conference.CONTENT_TYPE, body

        notifier.render = render
        self.look_soon(name)

    def look_soon(self, name: str) -> None:
        if watched := self._watched.get(name):
            self._look_in(name, SECONDS_PER_SUBSCRIBER * len(watched.subscriptions))

    def review(self, kicked: str | None = None) -> None:
        """End the subscriptions that the rules no longer allow."""
        for name, watched in self._watched.items():
            for each in watched.subscriptions:
                if each.party.user == kicked:
                    each.notifier.terminate("rejected")
            self._end_unwarranted(name)

    def close(self) -> None:
        for watched in self._watched.values():
            if watched.timer:
                watched.timer.cancel()
        self._watched.clear()

    def _check(self, party: Party, device: Device, name: str) -> None:
        """A group's list is for its members, and a call's for those who are in it."""
        room, rules = self._focus.rooms.get(name), self._focus.rules
        rules.check_user(party)
        if room is None and rules.group(name) is None:
            raise Refusal(404, "No such group or call")
        if room and len(room.seats) > MAX_LISTED:
            raise Refusal(403, "The group is too large to list")
        if room is None or room.is_group:
            rules.check_member(party, name, encrypted=device.flow.secure)
        elif not any(seat.party.user == party.user for seat in room.seats):
            raise Refusal(403, "Not in this call")

    def _make_way(self, party: Party, device: Device, name: str) -> None:
        """A subscription from before a restart gives way, and so does the oldest of too many."""
        own = [
            (room, each)
            for room, watched in self._watched.items()
            for each in watched.subscriptions
            if each.party.user == party.user
        ]
        excess = len(own) + 1 - self._focus.rules.policy.calls_per_user - SPARE_SUBSCRIPTIONS
        for index, (room, each) in enumerate(own):
            if index < excess or (room == name and device.instance and device.is_same(each.device)):
                each.notifier.terminate("rejected")
                self._watched[room].subscriptions.remove(each)

    def _look_in(self, name: str, seconds: float) -> None:
        watched, when = self._watched[name], self._loop.time() + seconds
        if watched.timer and watched.timer.when() <= when:
            return
        if watched.timer:
            watched.timer.cancel()
        watched.timer = self._loop.call_at(when, self._look, name)

    def _look(self, name: str) -> None:
        watched = self._watched[name]
        watched.timer = None
        watched.subscriptions = [s for s in watched.subscriptions if not s.notifier.ended.is_set()]
        for each in watched.subscriptions:
            if each.notifier.call and each.notifier.call.ended.is_set():
                each.notifier.terminate("noresource")
        if not watched.subscriptions:
            del self._watched[name]
            return
        room = self._focus.rooms.get(name)
        if room is None or not room.is_group or len(room.seats) > MAX_LISTED:
            self._end_unwarranted(name)
        if (users := self._users_in(name)) != watched.users:
            watched.users = users
            for each in watched.subscriptions:
                each.notifier.changed()
        self._look_in(name, max(LOOK_SECONDS, SECONDS_PER_SUBSCRIBER * len(watched.subscriptions)))

    def _end_unwarranted(self, name: str) -> None:
        for each in self._watched[name].subscriptions:
            try:
                self._check(each.party, each.device, name)
            except Refusal as refusal:
                each.notifier.terminate("noresource" if refusal.code == 404 else "rejected")

    def _users_in(self, name: str) -> Users:
        """Not those who are only being called: they may yet answer in private."""
        users: Users = {}
        room = self._focus.rooms.get(name)
        for seat in room.seats if room else ():
            member = seat.leg.member
            if room and seat.dialog and member.in_call and member in room.group.core.members:
                status = "connected" if member.agreement.heard else "on-hold"
                if member.private:
                    users[member.alias] = User(None, {member.alias: Endpoint(status)})
                else:
                    user = users.setdefault(member.uri, User(member.name))
                    user.endpoints[f"{member.uri};gr={seat.label}"] = Endpoint(status, member.ssrc)
        return users
