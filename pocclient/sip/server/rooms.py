"""The calls that a SIP server hosts, and who sits in them."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ...model import ANONYMOUS_URI, Call, Talker
from ...server.group import Group
from ...server.leg import MemberLeg
from ...tbcp import AckReason
from ..poc.names import SESSION_TYPES
from ..stack import syntax
from ..stack.dialog import Dialog
from ..stack.syntax import Refusal
from .devices import Device
from .rules import Party, Rules


@dataclass(eq=False)
class Room:
    """A group's session, or a call between users. It exists while somebody is in it."""

    name: str
    rules: Rules
    group: Group
    call_kind: str | None = None
    """1-1 or adhoc, for a call between users."""
    call_encrypted: bool = False
    seats: "list[Seat]" = field(default_factory=list)
    invitations: set[asyncio.Task[Any]] = field(default_factory=set)
    """Users who are being called, or are still being played what was said meanwhile."""
    arriving: int = 0
    """Members whose ports are still being opened."""
    failure: Refusal | None = None
    """Why none of those who were called has come."""

    @property
    def is_group(self) -> bool:
        return self.call_kind is None

    @property
    def uri(self) -> str:
        return str(self.rules.uri(self.name))

    @property
    def kind(self) -> str:
        """As in the session parameter of a SIP address."""
        entry = self.rules.group(self.name)
        return self.call_kind or ("prearranged" if entry and entry.prearranged else "chat")

    @property
    def encrypted(self) -> bool:
        entry = self.rules.group(self.name)
        return entry.encrypted if entry else self.call_encrypted

    def call_from(self, inviter: "Seat", invited: tuple[str, ...] = ()) -> Call:
        entry = self.rules.group(self.name)
        is_private = inviter.leg.member.private
        return Call(
            inviter=Talker(ANONYMOUS_URI, anonymous=True) if is_private else inviter.party.talker,
            session_uri=self.uri,
            group_uri=self.uri if self.is_group else None,
            group_name=(entry and entry.name) or self.name if self.is_group else None,
            invited=invited if self.kind == "adhoc" else (),
            session_type=SESSION_TYPES[self.kind],
        )


@dataclass(eq=False)
class Seat:
    """One SIP call to the server. A roaming one is pre-established, and goes from room to room."""

    party: Party
    device: Device
    leg: MemberLeg
    room: Room | None
    roaming: bool = False
    dialog: Dialog | None = None
    abort: Callable[[Refusal], object] = lambda why: None
    """Ends the call while it has no dialog yet."""
    answer: asyncio.Future[AckReason | None] | None = None
    ringing: bool = False
    """It is only being called, and does not keep the call alive."""
    is_owed_speech: Callable[[], bool] = lambda: False
    label: str = field(default_factory=syntax.token)
    """Tells it from the user's other seats, without giving its address away."""

    @property
    def in_call(self) -> bool:
        return self.roaming or self.leg.member.in_call

    @property
    def is_secure(self) -> bool:
        return self.leg.link.encrypted and self.device.flow.secure

    @property
    def whereabouts(self) -> Device:
        """The device as its dialog knows it now."""
        if self.dialog is None:
            return self.device
        routes = tuple(self.dialog.routes)
        return replace(self.device, contact=self.dialog.target, routes=routes)
