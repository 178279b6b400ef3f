"""What the operator has laid down. A reload changes it in place."""

from dataclasses import dataclass, replace

from ...model import Talker
from ...server import Policy, Rights
from ...tbcp import Priority
from ..stack.fields import URI
from ..stack.flow import Flow
from ..stack.syntax import Refusal
from .directory import Directory, Group

_CLOSED_RIGHTS = Rights(max_priority=Priority.NORMAL, dispatcher=False)


@dataclass(frozen=True)
class Party:
    """A user, as authenticated or as claimed."""

    user: str
    talker: Talker
    secret: str | None = None
    """The stored hash of the password that it came in under."""


@dataclass
class Rules:
    policy: Policy
    directory: Directory | None
    host: str
    """The address that the server listens on."""
    public_host: str | None = None
    media_ports: tuple[int, int] | None = None

    @property
    def domain(self) -> str:
        return self.directory.realm if self.directory else "pocclient.invalid"

    def uri(self, name: str) -> URI:
        return URI("sip", self.domain, name)

    def secret(self, user: str, algorithm: str = "SHA-256") -> str | None:
        return self.directory.secret(user, algorithm) if self.directory else None

    def party(self, user: str) -> Party:
        entry = self.directory.users.get(user) if self.directory else None
        name = entry.name if entry and entry.name else user
        return Party(user, Talker(str(self.uri(user)), name), self.secret(user))

    def renamed(self, party: Party) -> Party:
        """`party` under the name that the directory gives it now."""
        name = self.party(party.user).talker.name if self.directory else party.talker.name
        return replace(party, talker=replace(party.talker, name=name))

    def group(self, name: str) -> Group | None:
        return self.directory.groups.get(name) if self.directory else None

    def trusts(self, flow: Flow) -> bool:
        """Whether the peer is one of the operator's own proxies."""
        return self.directory is not None and self.directory.trusts(flow.remote[0])

    def may_route_to(self, host: str, flow: Flow) -> bool:
        """A member's Path or Record-Route must not turn our requests on a stranger's machine."""
        return host == flow.remote[0] or bool(self.directory and self.directory.trusts(host))

    def check_user(self, party: Party) -> None:
        """Raise a Refusal if the user would no longer get in as it did."""
        if self.directory and party.user not in self.directory.users:
            raise Refusal(403, "You are no longer a user of this server")
        if party.secret != self.secret(party.user):
            raise Refusal(403, "Your password has been changed")

    def check_member(self, party: Party, name: str, *, encrypted: bool) -> None:
        """Raise a Refusal unless `party` may be in the group `name`."""
        entry = self.group(name)
        if self.directory and entry is None:
            raise Refusal(404, "No such group or user")
        if entry and party.user not in entry.members:
            raise Refusal(403, "Not a member of this group")
        if entry and entry.encrypted and not encrypted:
            raise Refusal(488, "This group needs TLS and SRTP; use sips:")

    def rights(self, party: Party, room: str) -> Rights:
        if (entry := self.group(room)) and party.user in entry.members:
            return entry.members[party.user]
        usual = _CLOSED_RIGHTS if self.directory else self.policy.default_rights
        return self.policy.rights.get(party.talker.uri or "", usual)

    def may_override(self, caller: Party, callee: str, room: str) -> bool:
        """Manual Answer Override is for a dispatcher: of this call, or of a group of the callee."""
        groups = self.directory.groups if self.directory else {}
        shared = [name for name, g in groups.items() if {caller.user, callee} <= g.members.keys()]
        return any(self.rights(caller, name).dispatcher for name in (room, *shared))
