"""How a server stands at one moment, for its operator. Private members are named."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MemberStatus:
    """One client. A figure is None until the client has reported enough to give it."""

    user: str
    """Its URI."""
    name: str | None = None
    address: str | None = None
    """HOST:PORT."""
    standby: bool = False
    """It waits to be called."""
    loss_up: float | None = None
    """The share of its recent audio, from 0 to 1, that did not reach the server."""
    loss_down: float | None = None
    """The same for audio sent to it."""
    round_trip: float | None = None
    """In seconds."""


@dataclass(frozen=True)
class GroupStatus:
    """A group, or a call between users."""

    name: str
    members: tuple[MemberStatus, ...] = ()
    talker: MemberStatus | None = None
    queue: tuple[MemberStatus, ...] = ()
    dropped: int = 0
    """Datagrams that were malformed, over the rate limit, or from a stranger."""


@dataclass(frozen=True)
class Status:
    groups: tuple[GroupStatus, ...] = ()
    reachable: tuple[MemberStatus, ...] = ()
    """SIP devices that are registered or pre-established, and so can be called."""
