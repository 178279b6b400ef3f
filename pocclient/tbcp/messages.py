"""The floor messages. `ssrc` is always the sender's; None marks an item that is absent."""

from dataclasses import dataclass
from enum import IntEnum

from ..reasons import DenyReason, RevokeReason
from .values import AckReason, Priority, SessionType

UNLIMITED = 0xFFFF
"""As `stop_talking`: the talker may go on for ever."""

WITHHELD = 0xFFFF
"""As a queue `position` or an `alert_margin`: the server does not say."""


class Subtype(IntEnum):
    """The five bits of the RTCP APP header that select a message."""

    REQUEST = 0
    GRANTED = 1
    TAKEN = 2
    DENY = 3
    RELEASE = 4
    IDLE = 5
    REVOKE = 6
    ACK = 7
    QUEUE_STATUS_REQUEST = 8
    QUEUE_STATUS = 9
    DISCONNECT = 11
    REQUEST_FOR = 12
    CONNECT = 15
    TAKEN_WITH_ACK = 18


@dataclass(frozen=True)
class Message:
    """Any floor message."""

    ssrc: int


@dataclass(frozen=True, kw_only=True)
class WithFields(Message):
    """MBCP assigns these fields to no message, so any that ends in fields may hold them."""

    alert_margin: int | None = None
    privacy: bool | None = None
    anonymous_identity: str | None = None


@dataclass(frozen=True)
class Request(WithFields):
    """Asks for the floor. `timestamp` is the 64-bit NTP time of the first attempt."""

    priority: Priority | None = None
    timestamp: int | None = None


@dataclass(frozen=True)
class RequestFor(WithFields):
    """Asks for the floor on behalf of the client whose SSRC is `designated`."""

    designated: int
    priority: Priority | None = None
    timestamp: int | None = None


@dataclass(frozen=True)
class Granted(WithFields):
    """Gives the floor for `stop_talking` seconds. Zero, in either item, means unknown."""

    stop_talking: int | None = None
    participants: int | None = None


@dataclass(frozen=True)
class Taken(WithFields):
    """Tells the listeners who has the floor."""

    talker_ssrc: int | None
    uri: str
    name: str | None = None
    participants: int | None = None
    wants_ack: bool = False


@dataclass(frozen=True)
class Deny(Message):
    """Refuses a request."""

    reason: DenyReason
    phrase: str = ""


@dataclass(frozen=True)
class Release(Message):
    """Ends a burst or cancels a request. No `last_sequence` sets the Ignore bit."""

    last_sequence: int | None = None


@dataclass(frozen=True)
class Idle(Message):
    """Says that nobody has the floor."""


@dataclass(frozen=True)
class Revoke(Message):
    """Takes the floor away. `retry_after` is in seconds and goes with TOO_LONG only."""

    reason: RevokeReason
    retry_after: int = 0


@dataclass(frozen=True)
class Ack(Message):
    """Acknowledges the message with this `subtype`."""

    subtype: int
    reason: AckReason = AckReason.ACCEPTED


@dataclass(frozen=True)
class QueueStatusRequest(Message):
    """Asks for the sender's place in the queue."""


@dataclass(frozen=True)
class QueueStatus(Message):
    """Says how many requests are ahead of the receiver's."""

    priority: Priority
    position: int

    @property
    def queued(self) -> bool:
        """Position 0 also means "nobody ahead", so only 0 with no priority is "not queued"."""
        return bool(self.priority or self.position)


@dataclass(frozen=True)
class Disconnect(Message):
    """Ends the call on a pre-established session."""


@dataclass(frozen=True)
class Connect(WithFields):
    """Starts a call on a pre-established session."""

    inviter_uri: str | None = None
    inviter_name: str | None = None
    session_uri: str | None = None
    group_name: str | None = None
    group_uri: str | None = None
    invited: tuple[str, ...] = ()
    session_type: SessionType = SessionType.NONE
    manual_answer_override: bool = False
    dispatch: bool = False
    dispatcher_role: bool = False
    subgroup: bool = False
    participants: int | None = None
    restricted: bool | None = None
