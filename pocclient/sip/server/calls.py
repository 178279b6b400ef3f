"""The calls that users make: by INVITE, or by REFER on a pre-established session."""

import asyncio
import contextlib
from collections.abc import Sequence

from ...errors import PocError
from ..poc import answering, identity
from ..poc.names import FACTORY
from ..stack import bodies, syntax
from ..stack.agent import Agent
from ..stack.conversation import in_kind
from ..stack.dialog import negotiate
from ..stack.fields import URI, Address
from ..stack.message import Request
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .attending import attend, see_out
from .devices import Device
from .focus import Focus
from .invitations import ANSWERED, PROMISED, RING_SECONDS, Invitations, Round
from .locations import Locations
from .rooms import Room, Seat
from .rules import Party
from .succession import make_way

LISTENER_SECONDS = 1.0
"""How long one who opens a prearranged group by pressing waits for somebody to talk to."""
TRYING_SECONDS = 0.5


class Calls:
    def __init__(self, agent: Agent, focus: Focus, locations: Locations) -> None:
        self._agent, self._focus, self._locations = agent, focus, locations
        self._invitations = Invitations(agent, focus, locations)

    async def answer(self, party: Party, device: Device, transaction: ServerTransaction) -> None:
        """Answer an INVITE, and stay until its call has ended."""
        request, focus, secure = transaction.request, self._focus, device.flow.secure
        target, recipients = request.uri, bodies.recipients_of(request)
        if not recipients and (target.user or FACTORY) == FACTORY:
            await self._join(party, device, transaction, None)
            return
        if not recipients and self._is_in_doubt(target, device):
            try:
                room, called = self._room_for(party, target, [target], secure)
                await self._join(party, device, transaction, room, called)
                return
            except Refusal as refusal:
                if refusal.code != 404:
                    raise
        room, called = self._room_for(party, target, recipients, secure)
        if "standby" in target.parameters and not room.is_group:
            focus.tidy(room)
            raise Refusal(403, "Standby is for a group or the server, not for a user")
        await self._join(party, device, transaction, room, called, rings=True)

    def _is_in_doubt(self, target: URI, device: Device) -> bool:
        is_known = self._locations.is_user(target.user or "") or target.user == FACTORY
        return not is_known and self._locations.may_be_user(target, device)

    def _room_for(
        self, party: Party, target: URI, recipients: list[URI], encrypted: bool
    ) -> tuple[Room, list[URI]]:
        """The room that a request means, and the users to call into it."""
        name = target.user or FACTORY
        if not encrypted and any(uri.scheme == "sips" for uri in (target, *recipients)):
            raise Refusal(488, "A sips: address needs TLS and SRTP")
        says_user = target.parameters.get("session") == "1-1" and not self._focus.was_group(name)
        if not recipients and (says_user or self._locations.is_user(name)):
            recipients = [target]
        if recipients:
            return self._focus.call_room(recipients, encrypted), recipients
        return self._focus.group_room(name, party, encrypted), []

    async def _join(
        self,
        party: Party,
        device: Device,
        transaction: ServerTransaction,
        room: Room | None,
        recipients: Sequence[URI] = (),
        *,
        rings: bool = False,
    ) -> None:
        request, focus, task = transaction.request, self._focus, asyncio.current_task()
        assert task is not None
        standby = room is None or "standby" in request.uri.parameters
        srtp = request.uri.scheme == "sips" or bool(room and room.encrypted)

        def abort(why: Refusal) -> None:
            transaction.refuse(why)
            task.cancel()

        with contextlib.ExitStack() as cleanup:
            if room:
                cleanup.callback(focus.tidy, room)
            await make_way(focus, party, device, room)
            seat = await focus.seat(party, device, room, srtp=srtp, standby=standby)
            cleanup.callback(focus.unseat, seat)
            seat.abort = abort
            sdp, headers = negotiate(seat.leg, request), []
            contact = focus.contact(device.flow, room)
            if room and not standby:
                if rings and not room.is_group:
                    transaction.respond(180, [("Contact", in_kind(contact, request))])
                headers = await self._call_others(seat, room, recipients, request)
                if seat.leg.member.agreement.wants_floor:
                    # Only now is there somebody to talk to.
                    seat.leg.implicit_request = True
                    sdp = negotiate(seat.leg, request)
            dialog = self._agent.accept(transaction, seat.leg, sdp, contact, headers)
            dialog.on_refer = lambda refer: self._on_refer(seat, refer)
            attend(focus, seat, dialog)
            await see_out(focus, seat)

    async def _call_others(
        self, seat: Seat, room: Room, recipients: Sequence[URI], request: Request
    ) -> list[tuple[str, str]]:
        """Return when the caller may be answered, with the headers for that."""
        round, outcome = self._invitations.send(seat, recipients, request), ANSWERED
        if not room.is_group:
            outcome = await round.outcome()
        elif seat.leg.member.agreement.wants_floor:
            with contextlib.suppress(TimeoutError, Refusal):
                outcome = await asyncio.wait_for(round.outcome(), LISTENER_SECONDS)
        headers = [(identity.HEADER, f"<{room.uri};session={room.kind}>")] if room.is_group else []
        return headers + [answering.UNCONFIRMED] * (outcome == PROMISED)

    def _on_refer(self, seat: Seat, transaction: ServerTransaction) -> None:
        request = transaction.request
        recipients = bodies.recipients_of(request)
        try:
            target = request.uri if recipients else Address.parse(request.headers["Refer-To"]).uri
        except (KeyError, ValueError):
            raise Refusal(400, "Refer-To is missing, or not a SIP address") from None
        if seat.leg.member.line and (target.parameters.get("method") or "").upper() == "BYE":
            self._focus.send_away(seat)
            self._agent.spawn(_notify(seat, request, 200))
        elif not seat.roaming:
            raise Refusal(403, "Only a session with the server itself can start calls")
        elif seat.room:
            raise Refusal(486, "Leave the present call first")
        else:
            is_in_doubt = not recipients and self._is_in_doubt(target, seat.device)
            round = self._enter(seat, target, [target] if is_in_doubt else recipients, request)
            self._agent.spawn(self._put_through(round, target if is_in_doubt else None))
        assert seat.dialog is not None
        quiet = [("Refer-Sub", "false")] if _is_quiet(request) else []
        transaction.respond(202, [("Contact", seat.dialog.contact), *quiet])

    def _enter(self, seat: Seat, target: URI, recipients: list[URI], refer: Request) -> Round:
        room, recipients = self._room_for(seat.party, target, recipients, seat.is_secure)
        self._focus.enter(seat, room)
        return self._invitations.send(seat, recipients, refer)

    async def _put_through(self, round: Round, group: URI | None) -> None:
        """Connect whoever sent a REFER, once there is somebody to talk to, or else to `group`."""
        seat, room, focus = round.inviter, round.room, self._focus
        try:
            if not room.is_group:
                # Ringing may take longer than a subscriber waits for its first NOTIFY.
                trying = self._agent.spawn(_notify(seat, round.request, 100, after=TRYING_SECONDS))
                try:
                    await round.outcome()
                finally:
                    trying.cancel()
            if seat.room is not room or room.group.core.full:
                raise Refusal(480)
            focus.connect(seat, room, room.call_from(seat))
            code = 200
        except Refusal as refusal:
            code = refusal.code
            if seat.room is room:
                focus.send_away(seat)
        if code == 404 and group and seat.room is None and seat in focus.seats:
            with contextlib.suppress(Refusal):
                await self._put_through(self._enter(seat, group, [], round.request), None)
                return
        await _notify(seat, round.request, code)


def _is_quiet(refer: Request) -> bool:
    return (refer.headers.get("Refer-Sub") or "").lower() == "false"


async def _notify(seat: Seat, refer: Request, code: int, after: float = 0) -> None:
    """Tell how a REFER is going (RFC 3515), unless asked not to (RFC 4488)."""
    await asyncio.sleep(after)
    state = "terminated;reason=noresource" if code >= 200 else f"active;expires={2 * RING_SECONDS}"
    headers = [
        ("Event", f"refer;id={refer.cseq.sequence}"),
        ("Subscription-State", state),
        ("Content-Type", "message/sipfrag"),
    ]
    if seat.dialog and not _is_quiet(refer) and not seat.dialog.ended.is_set():
        with contextlib.suppress(PocError):
            status = f"SIP/2.0 {code} {syntax.PHRASES[code]}\r\n"
            await seat.dialog.send("NOTIFY", headers, status.encode())
