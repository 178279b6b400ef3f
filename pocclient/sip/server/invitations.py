"""Calling users into a room: which of their devices ring, and what the caller is told."""

import asyncio
from collections.abc import Coroutine, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...errors import CallRejected, PocError
from ...model import Agreement, Call
from ..poc import answering
from ..poc.answering import AnswerMode
from ..poc.settings import PocSettings
from ..stack import syntax
from ..stack.agent import Agent
from ..stack.fields import URI
from ..stack.message import Request
from ..stack.syntax import Refusal
from .focus import Focus
from .locations import Locations
from .ringing import Ring
from .rooms import Room, Seat
from .succession import has_room_for_call

RING_SECONDS = 35
ANSWERED = 200
PROMISED = 183
_LEAST_TELLING_FIRST = (404, 480, 403, 486, 603)
_ENDINGS = {486: "The user is busy", 603: "The call was declined"}

_Attempt = tuple[Ring, Coroutine[Any, Any, Seat]]


@dataclass
class Round:
    """All the invitations that one request sets off."""

    room: Room
    inviter: Seat
    request: Request
    call: Call
    unanswered: int
    is_promised: bool = False
    is_answered: bool = False
    refusals: list[Refusal] = field(default_factory=list)
    settled: asyncio.Event = field(default_factory=asyncio.Event)

    async def outcome(self) -> int:
        """ANSWERED or PROMISED as soon as anybody is, or else raise the most telling refusal."""
        if self.unanswered:
            await self.settled.wait()
        if self.is_answered or (self.is_promised and self.unanswered):
            return ANSWERED if self.is_answered else PROMISED
        raise _most_telling(self.refusals)

    def promise(self) -> None:
        self.is_promised = True
        self.settled.set()

    def settle(self, refusal: Refusal | None) -> None:
        self.unanswered -= 1
        self.is_answered |= refusal is None
        self.refusals += [refusal] if refusal else []
        if self.is_answered or not self.unanswered:
            self.settled.set()
        if self.is_promised and not (self.is_answered or self.unanswered):
            code = _most_telling(self.refusals).code
            self.room.failure = Refusal(code, _ENDINGS.get(code, "Nobody answered the call"))


class Invitations:
    def __init__(self, agent: Agent, focus: Focus, locations: Locations) -> None:
        self._agent, self._focus, self._locations = agent, focus, locations

    def send(self, inviter: Seat, recipients: Sequence[URI], request: Request) -> Round:
        """Call `recipients`, or a prearranged group's members, into the inviter's room."""
        room, rules = inviter.room, self._focus.rules
        assert room is not None
        entry = rules.group(room.name)
        is_first = not any(seat.in_call for seat in room.seats if seat is not inviter)
        if entry and entry.prearranged and is_first:
            absent = entry.members.keys() - {seat.party.user for seat in room.seats}
            recipients = [rules.uri(user) for user in sorted(absent)]
        wanted = {uri.user or "": uri for uri in recipients if uri.user != inviter.party.user}
        call = room.call_from(inviter, tuple(str(syntax.bare(uri)) for uri in wanted.values()))
        round = Round(room, inviter, request, call, len(wanted))
        for uri in wanted.values():
            task = self._agent.spawn(self._invite(round, uri))
            room.invitations.add(task)
            task.add_done_callback(room.invitations.discard)
            task.add_done_callback(lambda _: self._focus.tidy(room))
        return round

    async def _invite(self, round: Round, uri: URI) -> None:
        refusal: Refusal | None = Refusal(480)
        try:
            ring = await self._first_to_answer(round, uri)
            refusal = None
        except Refusal as refused:
            refusal = refused
            return
        finally:
            round.settle(refusal)
        if ring.keeper:
            await ring.keeper.hand_over()

    async def _first_to_answer(self, round: Round, uri: URI) -> Ring:
        """Ring all of a user's devices at once. One that declines does so for all."""
        refusals: list[Refusal] = []
        attempts = self._attempts(round, uri, refusals)
        rings = {asyncio.create_task(attempt): ring for ring, attempt in attempts}
        pending, winner = set(rings), None
        try:
            async with asyncio.timeout(RING_SECONDS):
                while pending and not winner and all(each.code != 603 for each in refusals):
                    done, pending = await asyncio.wait(pending, return_when="FIRST_COMPLETED")
                    results = {task: _refusal_in(task) for task in rings if task in done}
                    refusals += filter(None, results.values())
                    winner = next((task for task in results if not results[task]), None)
        except TimeoutError:
            refusals = []  # It rang, so it is not true that the user is busy.
        finally:
            for task in rings:
                if task is not winner and not task.cancel() and not _refusal_in(task):
                    self._focus.send_away(task.result())  # It answered a moment too late.
            if pending:
                await asyncio.wait(pending)
        if winner is None:
            raise _most_telling(refusals)
        return rings[winner]

    def _attempts(self, round: Round, uri: URI, refusals: list[Refusal]) -> Iterator[_Attempt]:
        """A way to ring each device. Why some are not to ring goes to `refusals`."""
        user, room, focus = uri.user or "", round.room, self._focus
        places = self._locations.to_call(uri, round.inviter.device)
        has_room = any(not place.line for place in places) and has_room_for_call(focus, user)
        rings: list[Ring] = []

        def promise() -> None:
            for ring in rings:
                ring.keep_speech()  # Another of the user's devices may be the one to answer.
            round.promise()

        for place in places:
            if room.encrypted and not place.is_secure:
                continue
            try:
                mode = self._mode_for(round, user, place.settings, on_line=place.line is not None)
                if not (place.line or has_room):
                    raise Refusal(486, "Too many calls")
            except Refusal as refusal:
                refusals.append(refusal)
                continue
            ring = Ring(self._agent, focus, room, round.call, mode, _hurry(round), promise)
            rings.append(ring)
            party = focus.rules.party(user)
            automatic = _is_automatic(place.settings, mode) and not place.is_busy
            if place.line:
                yield ring, ring.by_connect(place.line)
            elif place.is_proxy:
                yield ring, ring.through_proxy(party, place.device, automatic=automatic)
            else:
                yield ring, ring.by_invite(party, place.device, automatic=automatic)

    def _mode_for(
        self, round: Round, user: str, settings: PocSettings | None, *, on_line: bool
    ) -> AnswerMode | None:
        """What to ask of a device with these settings. Raises a Refusal if it is not to ring."""
        if settings and settings.bars_sessions:
            raise Refusal(480, "Do not disturb")
        mode = answering.mode_of(round.request)
        if mode and mode.privileged:
            if self._focus.rules.may_override(round.inviter.party, user, round.room.name):
                return mode
            if mode.required:
                raise Refusal(403, "Only a dispatcher may override the answer mode")
            mode = answering.mode_of(round.request, privileged=False)
        # Connect cannot carry a demand, so there the settings must meet it.
        is_met = mode and settings and settings.automatic == mode.automatic
        if mode and mode.required and on_line and not is_met:
            raise Refusal(403, "The answer mode cannot be met")
        if settings is None or (mode and (mode.required or not mode.automatic)):
            return mode
        return AnswerMode(automatic=True) if settings.automatic else None


def _is_automatic(settings: PocSettings | None, mode: AnswerMode | None) -> bool:
    return bool(mode and mode.automatic and (mode.overrides or (settings and settings.automatic)))


def _hurry(round: Round) -> Agreement | None:
    """Our own client takes a 200 to mean that somebody is there, unless its user has pressed."""
    inviter = round.inviter
    agreement = inviter.leg.member.agreement
    is_patient = inviter.device.is_pocclient and not agreement.wants_floor
    return None if inviter.roaming or is_patient else agreement


def _refusal_in(task: asyncio.Task[Seat]) -> Refusal | None:
    error = Refusal(480) if task.cancelled() else task.exception()
    if isinstance(error, CallRejected):
        # A device's 404 would tell the caller that there is no such user.
        return Refusal({403: 403, 486: 486, 600: 486, 603: 603}.get(error.status, 480))
    if isinstance(error, PocError):
        return Refusal(480)
    if error is None or isinstance(error, Refusal):
        return error
    raise error


def _most_telling(refusals: Iterable[Refusal]) -> Refusal:
    known = [each if each.code in _LEAST_TELLING_FIRST else Refusal(480) for each in refusals]
    return max(known, key=lambda each: _LEAST_TELLING_FIRST.index(each.code), default=Refusal(480))
