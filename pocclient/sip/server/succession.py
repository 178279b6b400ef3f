"""A client that has died leaves its calls behind. They give way when it comes back."""

import asyncio

from ..poc.names import TAKEN_OVER
from ..stack.syntax import Refusal
from .devices import Device
from .focus import Focus
from .rooms import Room, Seat
from .rules import Party

SILENT_SECONDS = 6.0
"""Longer than the gap between a live client's reports."""
CLEARING_SECONDS = 0.2
"""For the other end of a dead call to hang up, before it is called again."""


async def make_way(focus: Focus, party: Party, device: Device, room: Room | None) -> None:
    """End what a new call takes the place of. Raises a Refusal if the user has too many."""
    dead = [seat for seat in focus.seats_of(party.user) if _is_replaced(seat, device, room)]
    had_partner = any(seat.room and not seat.room.is_group for seat in dead)
    with focus.holding_place(party, room):
        _bury(focus, dead)
        if had_partner:
            await asyncio.sleep(CLEARING_SECONDS)
    if not has_room_for_call(focus, party.user, focus.arriving.count(party.user)):
        raise Refusal(503, "Too many calls")


def bury_calls_of(focus: Focus, user: str, device: Device) -> None:
    _bury(focus, [seat for seat in focus.seats_of(user) if seat.device.is_same(device)])


def has_room_for_call(focus: Focus, user: str, arriving: int = 0) -> bool:
    """At the limit, the call that has been silent for longest is taken for dead, and ended."""
    seats = [seat for seat in focus.seats_of(user) if not seat.ringing]
    excess = len(seats) + arriving + 1 - focus.rules.policy.calls_per_user
    since = asyncio.get_running_loop().time() - SILENT_SECONDS
    silent = [seat for seat in seats if seat.dialog and seat.leg.member.heard_at < since]
    if excess == 1 and silent:
        focus.end(min(silent, key=lambda seat: seat.leg.member.heard_at), Refusal(408, ""))
    return excess <= bool(silent)


def _is_replaced(seat: Seat, device: Device, room: Room | None) -> bool:
    # A phone has one instance for all its calls.
    is_same_call = seat.roaming if room is None else seat.room is room
    is_same_device = device.instance is not None and seat.device.instance == device.instance
    return is_same_device and not seat.ringing and (device.is_pocclient or is_same_call)


def _bury(focus: Focus, seats: list[Seat]) -> None:
    for seat in seats:
        seat.leg.member.lost = True
        # Not 408: if it is alive after all, the two would go on pushing each other out.
        focus.end(seat, Refusal(403, TAKEN_OVER))
