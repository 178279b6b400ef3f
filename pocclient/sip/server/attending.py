"""A seat from its answer to its end: key presses, a new address, and media that stops."""

import asyncio
from dataclasses import replace

from ..stack import syntax
from ..stack.dialog import Dialog
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .focus import Focus
from .rooms import Seat

PARTING_SECONDS = 1.0
"""If it is leaving in good order, its own BYE follows the end of its media within this time."""
_KEY_TYPES = ("application/dtmf-relay", "application/dtmf")


def attend(focus: Focus, seat: Seat, dialog: Dialog) -> None:
    """Give `seat` its dialog. Whoever calls this unseats it when that ends."""
    member, loop = seat.leg.member, asyncio.get_running_loop()

    def on_moved() -> None:
        source = seat.device.source if focus.rules.trusts(dialog.flow) else dialog.flow.remote
        seat.device = replace(seat.device, flow=dialog.flow, source=source)
        seat.leg.source = member.address = source

    def on_gone() -> None:
        said_goodbye = loop.time() < member.heard_at + focus.rules.policy.member_timeout / 2
        if said_goodbye and not seat.device.is_pocclient:
            # For others an RTCP BYE ends a source, as on hold, and not the call.
            member.ssrc, member.watched = None, False
            loop.call_soon(come_back)
        loop.call_later(PARTING_SECONDS, end_unless_back)

    def come_back() -> None:
        if not seat.leg.group.core.full:
            seat.leg.move(seat.leg.group)

    def end_unless_back() -> None:
        if member not in seat.leg.group.core.members:
            dialog.hang_up(408)

    def on_other(transaction: ServerTransaction) -> None:
        if transaction.request.method == "INFO":
            _take_info(seat, transaction)
        elif transaction.request.method == "SUBSCRIBE" and seat.room and not seat.roaming:
            focus.on_subscribe(seat.party, seat.device, seat.room.name, transaction)
        else:
            raise dialog.sender.misplaced(transaction.request)

    seat.dialog, seat.ringing = dialog, False
    member.on_gone, dialog.on_moved, dialog.on_other = on_gone, on_moved, on_other
    if seat.room:
        focus.on_change(seat.room.name)


async def see_out(focus: Focus, seat: Seat) -> None:
    assert seat.dialog is not None
    try:
        await seat.dialog.ended.wait()
        seat.leg.member.lost |= seat.dialog.broken
    finally:
        focus.unseat(seat)


def _take_info(seat: Seat, transaction: ServerTransaction) -> None:
    request = transaction.request
    if request.body and syntax.word_of(request, "Content-Type")[0] not in _KEY_TYPES:
        raise Refusal(415, headers=[("Accept", ", ".join(_KEY_TYPES))])
    transaction.respond(200)
    if request.body:
        seat.leg.take_info(request.body)
