"""What happened on a server, for its operator. Entries go to `logging`, at INFO."""

import logging
from dataclasses import dataclass
from typing import Literal

from ..model import printable
from ..net.addresses import format_address
from .member import Member

logger = logging.getLogger(__name__)

MAX_TEXT = 255

Event = Literal["join", "leave", "turn", "turn_end", "kick", "login_failed"]

_SENTENCES = {
    "join": "joined",
    "leave": "left",
    "turn": "has the floor",
    "turn_end": "no longer has the floor",
    "kick": "was kicked",
    "login_failed": "failed to log in",
}


@dataclass(frozen=True)
class JournalEntry:
    """One thing that happened. Its log record carries it as `record.entry`."""

    event: Event
    group: str | None = None
    user: str | None = None
    """A URI, or the name tried in a failed login. None for a member who asked for privacy."""
    name: str | None = None
    address: str | None = None
    """HOST:PORT."""

    def __str__(self) -> str:
        """One line, safe to print. The address precedes all text that a client chose."""
        who = self.user or "An anonymous member"
        if self.name and self.name != self.user:
            who = f"{self.name[:MAX_TEXT]} <{who[:MAX_TEXT]}>"
        where = f"{self.address or '-'} [{(self.group or '-')[:MAX_TEXT]}]"
        return printable(f"{where} {who[: 3 * MAX_TEXT]} {_SENTENCES[self.event]}")


def about(member: Member, event: Event, group: str) -> JournalEntry:
    if member.private:
        return JournalEntry(event, group)
    return JournalEntry(event, group, member.uri, member.name, place_of(member))


def place_of(member: Member) -> str | None:
    return format_address(member.address) if member.address else None


def write(entry: JournalEntry) -> None:
    logger.info("%s", entry, extra={"entry": entry})
