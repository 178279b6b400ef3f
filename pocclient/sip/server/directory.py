"""Who may use a closed server, and for what."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...errors import InvalidArgument
from ...server import Rights
from ..stack.syntax import FACTORY


@dataclass(frozen=True)
class User:
    password: str = field(repr=False)
    name: str | None = None
    """What the others see; the user name if there is none."""


@dataclass(frozen=True, kw_only=True)
class Group:
    members: Mapping[str, Rights]
    """By user name."""
    name: str | None = None
    prearranged: bool = False
    """The first to join calls the others. In a chat group, each joins alone."""
    encrypted: bool = False
    """Only members on TLS and SRTP are let in."""


@dataclass(frozen=True, kw_only=True)
class Directory:
    """Users and groups, each by the name before the @ of its address."""

    users: Mapping[str, User]
    groups: Mapping[str, Group] = field(default_factory=dict)
    realm: str = "pocclient"
    """The digest realm, and the domain of the addresses that talkers are announced under."""

    def __post_init__(self) -> None:
        names = [FACTORY, *self.users, *self.groups]
        if taken := [name for name in names if names.count(name) > 1]:
            raise InvalidArgument(f"The name {taken[0]!r} is reserved or used twice. Rename it.")
        for name, user in self.users.items():
            if not user.password:
                raise InvalidArgument(f"The user {name!r} has no password. Give one.")
        for name, group in self.groups.items():
            if strangers := sorted(group.members.keys() - self.users.keys()):
                raise InvalidArgument(f"{strangers[0]!r} in the group {name!r} is not a user.")
