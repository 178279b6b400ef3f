"""What `Session.events()` yields: frozen dataclasses, good for `match`. Times are in seconds.

Every press ends in exactly one of Granted, Denied and Cancelled, and every Granted in exactly one
of Released and Revoked.
"""

from dataclasses import dataclass
from enum import Enum

from .errors import PocError
from .model import Call, Talker
from .tbcp import DenyReason, Priority, RevokeReason

__all__ = [
    "Alerted",
    "CancelCause",
    "Cancelled",
    "Closed",
    "Connected",
    "Denied",
    "Disconnected",
    "Event",
    "Granted",
    "Idle",
    "IncomingCall",
    "Joined",
    "MemberJoined",
    "MemberLeft",
    "OfferEnded",
    "Offered",
    "Overflow",
    "Queued",
    "Reconnecting",
    "Released",
    "Requested",
    "Revoked",
    "Taken",
    "TimeAlmostUp",
]


@dataclass(frozen=True)
class Event:
    """Any event. Later releases may add kinds, so let `match` pass over those you do not know."""


@dataclass(frozen=True)
class Joined(Event):
    """The server answered, for the first time or after Reconnecting."""


@dataclass(frozen=True)
class Reconnecting(Event):
    """The server is lost. The session keeps trying, and never resumes talking by itself."""


@dataclass(frozen=True)
class Closed(Event):
    """The last event. `error` is why the session ended for good, or None after a clean close."""

    error: PocError | None = None


@dataclass(frozen=True)
class MemberJoined(Event):
    """Somebody was added to `Session.members`."""

    talker: Talker


@dataclass(frozen=True)
class MemberLeft(Event):
    """Somebody was taken from `Session.members`."""

    talker: Talker


@dataclass(frozen=True)
class Alerted(Event):
    """`talker` asks to be called back. `text` is their own: treat it as untrusted."""

    talker: Talker
    text: str = ""


@dataclass(frozen=True)
class Requested(Event):
    """We asked for the floor."""

    priority: Priority


@dataclass(frozen=True)
class Queued(Event):
    """The request waits behind `position` others (None if the server does not say)."""

    position: int | None
    priority: Priority


@dataclass(frozen=True)
class Granted(Event):
    """We have the floor, for `time_limit` seconds if that is known."""

    time_limit: float | None = None
    participants: int | None = None


@dataclass(frozen=True)
class Denied(Event):
    """The request was refused. `phrase` is the server's own text: treat it as untrusted."""

    reason: DenyReason
    phrase: str = ""
    retry_after: float = 0.0


class CancelCause(Enum):
    """Why a request ended with neither a grant nor a refusal."""

    RELEASED = "released"
    TIMED_OUT = "timed_out"
    DEQUEUED = "dequeued"
    NOT_CONNECTED = "not_connected"


@dataclass(frozen=True)
class Cancelled(Event):
    """The request ended without an answer."""

    cause: CancelCause


@dataclass(frozen=True)
class TimeAlmostUp(Event):
    """The talk time has reached its alert margin."""

    time_left: float


@dataclass(frozen=True)
class Released(Event):
    """We gave the floor back. `undelivered` seconds of our audio never reached the server."""

    undelivered: float = 0.0


@dataclass(frozen=True)
class Revoked(Event):
    """We lost the floor, and our audio has stopped."""

    reason: RevokeReason
    retry_after: float = 0.0


@dataclass(frozen=True)
class Offered(Event):
    """The floor is ours if we press within `expires_in` seconds. Nothing is sent until then."""

    expires_in: float


@dataclass(frozen=True)
class OfferEnded(Event):
    """The offer was not taken."""


@dataclass(frozen=True)
class Taken(Event):
    """Someone else has the floor."""

    talker: Talker
    participants: int | None = None


@dataclass(frozen=True)
class Idle(Event):
    """Nobody has the floor."""


@dataclass(frozen=True)
class IncomingCall(Event):
    """A call waits for `Session.accept()` or `Session.refuse()`."""

    call: Call


@dataclass(frozen=True)
class Connected(Event):
    """A call began on a standby session."""

    call: Call


@dataclass(frozen=True)
class Disconnected(Event):
    """The call is over, or no longer ringing, and the session is on standby again."""


@dataclass(frozen=True)
class Overflow(Event):
    """A reader of `stream` ("events" or "bursts") fell behind and missed the oldest items."""

    stream: str
    missed: int
