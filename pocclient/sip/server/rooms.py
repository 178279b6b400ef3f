"""The calls that a SIP server hosts, and who sits in them."""

import asyncio
from dataclasses import dataclass, field
from typing import Any

from ...model import ANONYMOUS_URI, Call, Talker
from ...server import Rights
from ...server.group import Group
from ...server.leg import MemberLeg
from ...tbcp import AckReason
from ..poc.names import SESSION_TYPES
from ..stack.dialog import Dialog
from . import directory
from .registrar import Binding


@dataclass(frozen=True)
class Party:
    """A user, as authenticated or as claimed."""

    user: str
    talker: Talker

    @property
    def shown(self) -> Talker:
        return Talker(ANONYMOUS_URI, anonymous=True) if self.talker.anonymous else self.talker


@dataclass(eq=False)
class Room:
    """A group's session, or a call between users. It exists while somebody is in it."""

    name: str
    uri: str
    kind: str
    """chat, prearranged, 1-1 or adhoc, as in the session parameter of a SIP address."""
    group: Group
    default_rights: Rights
    encrypted: bool
    entry: directory.Group | None = None
    seats: "list[Seat]" = field(default_factory=list)
    invitations: set[asyncio.Task[Any]] = field(default_factory=set)

    arriving: int = 0
    """Members whose ports are still being opened."""

    @property
    def is_group(self) -> bool:
        return self.kind in ("chat", "prearranged")

    def rights_of(self, party: Party) -> Rights:
        if self.entry:
            return self.entry.members[party.user]
        return self.group.core.policy.rights.get(party.talker.uri or "", self.default_rights)

    def call_from(self, inviter: Party, invited: tuple[str, ...] = ()) -> Call:
        return Call(
            inviter=inviter.shown,
            session_uri=self.uri,
            group_uri=self.uri if self.is_group else None,
            group_name=(self.entry and self.entry.name) or self.name if self.is_group else None,
            invited=invited if self.kind == "adhoc" else (),
            session_type=SESSION_TYPES[self.kind],
        )


@dataclass(eq=False)
class Seat:
    """One SIP call to the server. A roaming one is pre-established, and goes from room to room."""

    party: Party
    leg: MemberLeg
    room: Room | None
    roaming: bool = False
    dialog: Dialog | None = None
    proxy: Binding | None = None
    """The proxy that this user came through, which may know where others are."""
    answer: asyncio.Future[AckReason | None] | None = None
    ringing: bool = False
    """It is only being called, and does not keep the call alive."""

    @property
    def in_call(self) -> bool:
        return self.roaming or self.leg.member.in_call

    @property
    def is_secure(self) -> bool:
        return self.leg.link.encrypted and self.dialog is not None and self.dialog.flow.secure
