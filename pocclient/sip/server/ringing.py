"""Calling one device: by INVITE, or by Connect if it has a pre-established session."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ...errors import CallRejected, NegotiationError, PocError
from ...model import Agreement, Call
from ...tbcp import AckReason
from ..poc import answering, identity
from ..poc.answering import AnswerMode
from ..poc.names import ACCEPT_CONTACT
from ..stack import syntax
from ..stack.agent import Agent
from ..stack.message import Response
from ..stack.syntax import Refusal
from .attending import attend, see_out
from .devices import Device
from .focus import Focus
from .keeper import Keeper
from .rooms import Room, Seat
from .rules import Party

PROMISE_SECONDS = 0.3
"""Most devices answer within this time, and then the caller has the truth and not a promise."""
LOOKUP_SECONDS = 4.0
"""A proxy says within this time whether it knows a name."""


@dataclass
class Ring:
    """One attempt. It ends with the seat that has answered, or raises a Refusal."""

    agent: Agent
    focus: Focus
    room: Room
    call: Call
    mode: AnswerMode | None
    """What the device is asked for."""
    hurried: Agreement | None
    """The caller's media, if it would rather talk at once than wait for the answer."""
    on_promise: Callable[[], None]
    """The device is as good as certain to answer."""
    keeper: Keeper | None = None
    seat: Seat | None = None
    progress: set[int] = field(default_factory=set)

    async def by_connect(self, seat: Seat) -> Seat:
        overrides = self.mode is not None and self.mode.overrides
        if seat.room or seat not in self.focus.seats:
            raise Refusal(486)
        self.focus.enter(seat, self.room)
        seat.ringing = True
        try:
            call = replace(self.call, manual_answer_override=overrides)
            answer = await self.focus.connect(seat, self.room, call)
        except asyncio.CancelledError:
            if seat.room is self.room:
                self.focus.send_away(seat)
            raise
        finally:
            seat.ringing = False
        if answer != AckReason.ACCEPTED:
            raise Refusal({AckReason.BUSY: 486, None: 480}.get(answer, 603))
        return seat

    async def by_invite(self, party: Party, device: Device, *, automatic: bool) -> Seat:
        """`automatic` says that the device is expected to answer by itself."""
        flow, task, loop = device.flow, asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None
        seat = await self.focus.seat(party, device, self.room, srtp=flow.secure, standby=False)
        self.seat, seat.ringing, seat.abort = seat, True, lambda why: task.cancel()

        def on_progress(response: Response) -> None:
            self.progress.add(response.code)
            if answering.is_unconfirmed(response):
                self._promise()

        if automatic:
            loop.call_later(PROMISE_SECONDS, self._promise)
        headers = [*device.route_headers, *self._headers(party)]
        headers += [("Contact", self.focus.contact(flow, self.room))]
        try:
            dialog = await self.agent.invite(
                flow, device.contact, seat.leg, headers, on_progress=on_progress
            )
        except BaseException:
            self.focus.unseat(seat)
            raise
        seat.leg.member.private |= dialog.private
        if self.keeper:
            self.keeper.answered()
        attend(self.focus, seat, dialog)
        self.agent.spawn(see_out(self.focus, seat))
        return seat

    async def through_proxy(self, party: Party, proxy: Device, *, automatic: bool) -> Seat:
        """As `by_invite`, but telling a user who fails to answer from a name that is unknown."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + LOOKUP_SECONDS
        unknown = Refusal(480 if self.focus.rules.directory else 404)
        attempt = asyncio.create_task(self.by_invite(party, proxy, automatic=automatic))
        try:
            await asyncio.wait([attempt], timeout=LOOKUP_SECONDS)
            if not (attempt.done() or self.progress):
                raise unknown
            return await attempt
        except PocError as error:
            status = error.status if isinstance(error, CallRejected) else None
            was_there = (
                max(self.progress, default=0) > 100
                or loop.time() > deadline
                or isinstance(error, NegotiationError)
                or status in (486, 600, 603)
                or (status == 480 and bool(self.progress))
            )
            raise (error if was_there else unknown) from None
        finally:
            attempt.cancel()

    def keep_speech(self) -> None:
        seat = self.seat
        if self.hurried and self.keeper is None and seat and seat.ringing and seat.room:
            with contextlib.suppress(PocError):
                keeper = self.keeper = Keeper(seat.leg, self.hurried)
                seat.is_owed_speech = lambda: keeper.has_speech

    def _promise(self) -> None:
        self.keep_speech()
        if self.keeper:
            self.on_promise()

    def _headers(self, callee: Party) -> list[tuple[str, str]]:
        room, who = self.room, self.call.inviter
        assert who is not None
        inviter = syntax.name_address(who.uri or "", who.name)
        origin = syntax.name_address(room.uri, self.call.group_name) if room.is_group else inviter
        headers = [("From", origin), ("To", syntax.name_address(callee.talker.uri or ""))]
        headers += [("Referred-By", inviter), ACCEPT_CONTACT]
        headers += [("Privacy", "id") if who.anonymous else (identity.HEADER, inviter)]
        if self.mode:
            headers += [self.mode.header, *[("Require", "answermode")] * self.mode.required]
        return headers
