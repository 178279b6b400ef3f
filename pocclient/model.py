"""Plain values that every layer shares."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

from .tbcp import Priority, SessionType

NEVER = math.inf
"""The deadline of a timer that is not running."""

Address = tuple[str, int]

MAX_PTIME = 400
"""The longest packet that we take, in milliseconds."""

ANONYMOUS_URI = "sip:anonymous@anonymous.invalid"  # RFC 3323


class State(Enum):
    """Where a session stands. The first six are the states of the floor machine."""

    NO_PERMISSION = "no_permission"
    PENDING_REQUEST = "pending_request"
    QUEUED = "queued"
    OFFERED = "offered"
    HAS_PERMISSION = "has_permission"
    PENDING_RELEASE = "pending_release"
    STANDBY = "standby"
    RINGING = "ringing"
    RECONNECTING = "reconnecting"
    CLOSED = "closed"


@dataclass(frozen=True)
class Talker:
    """A member of the group. The text comes from the network, and any part may be unknown."""

    uri: str | None = None
    name: str | None = None
    ssrc: int | None = None
    anonymous: bool = False

    def __str__(self) -> str:
        """The best label for this member, safe to print."""
        label = "anonymous" if self.anonymous else self.name or self.uri or "unknown"
        return printable(label)


@dataclass(frozen=True)
class Call:
    """A call on a standby session, as the server announced it."""

    inviter: Talker | None = None
    session_uri: str | None = None
    group_uri: str | None = None
    group_name: str | None = None
    invited: tuple[str, ...] = ()
    session_type: SessionType = SessionType.NONE
    manual_answer_override: bool = False
    dispatch: bool = False
    dispatcher_role: bool = False
    subgroup: bool = False
    participants: int | None = None
    restricted: bool = False


@dataclass(frozen=True)
class PayloadFormat:
    """A codec as one session uses it: `codec` is its lower-case name, `parameters` its fmtp."""

    codec: str
    payload_type: int
    clock_rate: int
    parameters: Mapping[str, str] = field(default_factory=dict)

    @functools.cached_property
    def layout(self) -> tuple[str, bool]:
        """Equal for formats whose payloads can stand in for each other."""
        return self.codec, self.parameters.get("octet-align") == "1"


@dataclass(frozen=True)
class FloorTerms:
    """What the two ends agreed on. What is not agreed is not sent."""

    queuing: bool = True
    max_priority: Priority = Priority.PREEMPTIVE
    timestamps: bool = True
    states_priority: bool = False
    """SDP named a priority. Some servers then grant only a request that has one."""

    def priority_field(self, priority: Priority, *, changed: bool = False) -> Priority | None:
        """What a request at `priority` says about it: normal mostly goes without saying."""
        priority = min(priority, self.max_priority)
        if self.states_priority:
            return priority
        return priority if self.queuing and (changed or priority > Priority.NORMAL) else None


class Channel(Enum):
    """The three kinds of traffic, which may share a port or have their own."""

    RTP = "rtp"
    RTCP = "rtcp"
    TBCP = "tbcp"


@dataclass(frozen=True)
class Agreement:
    """How the two ends of a session speak to each other."""

    sending: tuple[PayloadFormat, ...]
    """What the other end takes, best first."""
    receiving: Mapping[int, PayloadFormat]
    ptime: int = 20
    floor: FloorTerms | None = FloorTerms()
    """None for a plain phone, which knows no floor control."""
    extended_reports: bool = True
    granted: bool = False
    """The answer gave us the floor."""
    wants_floor: bool = False
    """The other end's offer would take the floor in our answer."""
    heard: bool = True
    """Whether the other end wants audio at all."""
    rtx_sending: Mapping[int, int] = field(default_factory=dict)
    """For each payload type that we send, the one to retransmit it under. Empty: no repair."""
    rtx_receiving: Mapping[int, int] = field(default_factory=dict)
    """For each retransmission payload type that we receive, the one that it stands for."""
    ptimes: range = range(MAX_PTIME + 1)
    """The packet lengths that the other end takes; `ptime` is the one that it likes best."""
    max_payload: int = 0xFFFF
    key_types: frozenset[int] = frozenset()
    """The payload types that carry a phone's key presses."""

    @functools.cached_property
    def sending_by_layout(self) -> Mapping[tuple[str, bool], PayloadFormat]:
        """The first format in `sending` of each layout, best first."""
        found: dict[tuple[str, bool], PayloadFormat] = {}
        for format in self.sending:
            found.setdefault(format.layout, format)
        return found


def printable(text: str) -> str:
    """Replace what a terminal or a header would act on: controls, line ends, direction marks."""
    return "".join(
        character if character.isprintable() or character in _HARMLESS else "\ufffd"
        for character in text
    )


# Spaces and joiners that real names and emoji need.
_HARMLESS = "\u00a0\u3000\u200c\u200d"
