"""The embedded PoC server: an arbiter of the floor and a relay of the audio."""

from .journal import JournalEntry
from .leg import Leg
from .policy import Policy, Rights
from .server import Server, serve
from .status import GroupStatus, MemberStatus, Status

__all__ = [
    "GroupStatus",
    "JournalEntry",
    "Leg",
    "MemberStatus",
    "Policy",
    "Rights",
    "Server",
    "Status",
    "serve",
]
