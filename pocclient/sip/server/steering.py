"""What an operator does to a running server: look, kick, revoke and reload."""

import contextlib
from dataclasses import replace

from ...errors import InvalidArgument, PocError
from ...net.addresses import format_address
from ...server import JournalEntry, MemberStatus, Policy, Status, journal
from ...server.group import status_of
from ...tbcp import RevokeReason
from ..stack.dialog import Dialog
from ..stack.syntax import Refusal
from .directory import Directory
from .rooms import Seat
from .switchboard import Switchboard


def status(board: Switchboard) -> Status:
    focus = board.focus
    lines = [seat for seat in focus.seats if seat.roaming and seat.dialog]
    reachable = [replace(status_of(seat.leg.member), standby=True) for seat in lines]
    on_lines = {(seat.party.user, seat.device.instance or seat.device.source) for seat in lines}
    for binding in board.registrar.everybody():
        party, device = board.rules.renamed(binding.party), binding.device
        if binding.waits and (party.user, device.instance or device.source) not in on_lines:
            who, where = party.talker, format_address(device.source)
            reachable += [MemberStatus(who.uri or "", who.name, where, standby=True)]
    return Status(tuple(room.group.status() for room in focus.rooms.values()), tuple(reachable))


def kick(board: Switchboard, user: str) -> None:
    online = [(seat.party, seat.device) for seat in board.focus.seats]
    online += [(binding.party, binding.device) for binding in board.registrar.everybody()]
    found = [(party, device) for party, device in online if user in (party.user, party.talker.uri)]
    if not found:
        raise InvalidArgument(f"{user!r} is not online. Choose a user from the status.")
    party, device = found[0]
    where = format_address(device.source)
    journal.write(JournalEntry("kick", None, party.talker.uri, party.talker.name, where))
    board.registrar.shut_out(party.user)
    _unbind(board, party.user)
    for seat in board.focus.seats_of(party.user):
        _expel(board, seat, Refusal(403, "You were kicked by the operator"))
    board.conferences.review(kicked=party.user)


def revoke(board: Switchboard, group: str, reason: RevokeReason) -> None:
    room = next((r for r in board.focus.rooms.values() if group in (r.name, r.uri)), None)
    if room is None:
        raise InvalidArgument(f"Nobody is in a group {group!r}. Choose one from the status.")
    with room.group.acting() as now:
        room.group.core.arbiter.revoke(reason, now)


def reload(board: Switchboard, directory: Directory | None, policy: Policy | None) -> None:
    rules, focus, realm = board.rules, board.focus, board.rules.domain
    rules.directory, rules.policy = directory or rules.directory, policy or rules.policy
    board.apply_policy()
    for binding in board.registrar.everybody():
        if binding.party.secret != rules.secret(binding.party.user):
            _unbind(board, binding.party.user)
    for seat in list(focus.seats):
        if rules.domain != realm:
            # Every address and every hash is another now, though the passwords may hold.
            focus.end(seat, Refusal(503, "The server's realm has changed"))
        elif seat in focus.seats:
            _review(board, seat)
    board.conferences.review()


def _review(board: Switchboard, seat: Seat) -> None:
    rules, room, member = board.rules, seat.room, seat.leg.member
    try:
        rules.check_user(seat.party)
    except Refusal as refusal:
        _expel(board, seat, refusal)
        return
    # One that is still ringing has been offered SRTP if it is on TLS.
    is_secure = seat.device.flow.secure if seat.ringing and not seat.roaming else seat.is_secure
    try:
        board.focus.check(seat, encrypted=is_secure)
    except Refusal as refusal:
        if seat.roaming:
            board.focus.send_away(seat)
        else:
            _expel(board, seat, Refusal(403, refusal.args[1]))
        return
    seat.party = rules.renamed(seat.party)
    member.name = seat.party.talker.name
    if room:
        rights = rules.rights(seat.party, room.name)
        room.group.set_rights(member, rights)
        if not seat.roaming and seat.dialog and seat.leg.renew_terms(rights):
            board.agent.spawn(_offer_again(seat.dialog))


async def _offer_again(dialog: Dialog) -> None:
    with contextlib.suppress(PocError):  # The old terms then stand, within the new rights.
        await dialog.reinvite()


def _expel(board: Switchboard, seat: Seat, why: Refusal) -> None:
    """With a SIP BYE alone: after the group's own goodbye, a client would try to come back."""
    member, group = seat.leg.member, seat.leg.group
    member.send, member.on_gone = lambda channel, data: None, lambda: None
    with group.acting() as now:
        group.core.expel(member, now)
    board.focus.end(seat, why)


def _unbind(board: Switchboard, user: str) -> None:
    board.publications.remove(user)
    for binding in board.registrar.remove(user):
        board.tell_unbound(binding, "rejected")
