"""The rules that a group runs by."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..errors import InvalidArgument
from ..model import Talker
from ..tbcp import DenyReason, Priority

MAX_SECONDS = 65000
"""Times on the wire have 16 bits."""


@dataclass(frozen=True, kw_only=True)
class Rights:
    """What one member may do."""

    max_priority: Priority = Priority.PREEMPTIVE
    """Higher requests are lowered to this. NONE means listen only."""
    dispatcher: bool = True
    """May ask for the floor on behalf of others."""
    private: bool = False
    """Is never named to the others."""


@dataclass(frozen=True, kw_only=True)
class Policy:
    """Times are in seconds."""

    max_talk: float | None = 30.0
    """T2. None lets a talker go on for ever."""
    alert_margin: int | None = None
    """Announced in Granted. Off by default, since PoC 1.0 does not have the field."""
    retry_after: float = 5.0
    """T9: the wait after talking too long."""
    grace: float = 3.0
    """T3: how long a revoked talker is still heard."""
    end_of_media: float = 4.0
    """T1: the silence that costs a talker the floor."""
    inactivity: float = 30.0
    """T4: the idle time that ends a call for members on standby."""
    last_packet_wait: float = 0.3
    resend: float = 1.0
    """Between repeats of Revoke, Connect and Disconnect."""
    member_timeout: float = 20.0
    queuing: bool = True
    allow_alone: bool = False
    """Grant the floor even when nobody would hear."""
    max_members: int = 1000
    max_queue: int = 100
    calls_per_user: int = 16
    """SIP: how many calls one user may have at once, over all devices and groups."""
    default_rights: Rights = Rights()
    rights: Mapping[str, Rights] = field(default_factory=dict)
    """By user URI."""
    screen: Callable[[Talker, Priority], DenyReason | None] | None = None
    """Sees each new request, and may refuse it. If it raises, the reason is SERVER_ERROR."""

    def __post_init__(self) -> None:
        positive = "max_talk grace end_of_media inactivity resend member_timeout max_members"
        positive += " calls_per_user"
        for name in (*positive.split(), "retry_after", "last_packet_wait", "max_queue"):
            value = getattr(self, name)
            lowest = 0.001 if name in positive.split() else 0
            if value is None and name == "max_talk":
                continue
            if not isinstance(value, int | float) or not lowest <= value <= MAX_SECONDS:
                raise InvalidArgument(f"{name} is {value!r}; give {lowest:g} to {MAX_SECONDS}.")
        margin = self.alert_margin
        if margin is not None and not 0 <= margin < (self.max_talk or MAX_SECONDS):
            raise InvalidArgument("The alert margin must be at least 0, and under the talk limit.")

    def rights_of(self, uri: str) -> Rights:
        return self.rights.get(uri, self.default_rights)

    @property
    def announced_retry_after(self) -> int:
        """A little more than T9, so that a client that obeys it is never early."""
        return math.ceil(self.retry_after) + 1 if self.retry_after else 0
