"""Where users can be called (RFC 3261 section 10, with RFC 3327's Path)."""

import asyncio
import math
import re
from dataclasses import dataclass, replace

from ..stack import syntax
from ..stack.fields import Address
from ..stack.message import Request
from ..stack.syntax import Refusal
from .devices import Device
from .rules import Party, Rules

MAX_USERS = 10_000
SPARE_BINDINGS = 8
"""Beyond one for each call that a user may have, so that those push out no waiting device."""
MAX_SECONDS = 3600
MAX_CONTACT = 500
MAX_SESSIONS = 10_000
SHUT_OUT_SECONDS = 600.0


@dataclass(frozen=True)
class Binding:
    party: Party
    device: Device
    contact: Address
    call_id: str
    sequence: int
    expires_at: float

    @property
    def waits(self) -> bool:
        """It is there to take calls. A group session that must register says q=0."""
        return not re.fullmatch(r"0(\.0*)?", self.contact.parameters.get("q") or "")


class Registrar:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._now = asyncio.get_running_loop().time
        self._bindings: dict[str, list[Binding]] = {}
        self._sessions: dict[tuple[str, int], float] = {}
        """By user and hash of the Call-ID: those that have asked, and until when each is barred."""

    def find(self, user: str) -> list[Binding]:
        """The newest first."""
        now = self._now()
        bindings = self._bindings.get(user, [])
        return [b for b in bindings if now < b.expires_at and b.device.flow.is_open]

    def everybody(self) -> list[Binding]:
        return [binding for user in self._bindings for binding in self.find(user)]

    def has_restarted(self, user: str, device: Device, request: Request) -> bool:
        """Whether this REGISTER is from a new run of a client that died with a binding."""
        is_known = device.is_pocclient and device.instance is not None
        earlier = [b for b in self.find(user) if is_known and b.device.is_same(device)]
        return any(binding.call_id != request.call_id for binding in earlier)

    def register(self, party: Party, device: Device, request: Request) -> list[tuple[str, str]]:
        """Change the bindings as `request` says, and return the headers of its 200."""
        if request.to_address.uri.user != party.user:
            raise Refusal(403, "You can only register yourself")
        self._note_session(party.user, request.call_id)
        bindings = self.find(party.user)
        texts = syntax.values(request, "Contact")
        if "*" in texts:
            if len(texts) > 1 or syntax.number(request.headers.get("Expires"), 1):
                raise Refusal(400, "Contact: * stands alone, with Expires: 0")
            bindings, texts = [], []
        limit = self._rules.policy.calls_per_user + SPARE_BINDINGS
        changes = [self._binding(party, device, request, text) for text in texts[:limit]]
        # Removals first: a phone that has moved names its new address, and then its old one.
        for change in sorted(changes, key=lambda each: each.expires_at > self._now()):
            bindings = _with(change, bindings, self._now())
        self._store(party.user, sorted(bindings, key=lambda binding: not binding.waits)[:limit])
        headers = [("Contact", self._describe(binding)) for binding in self.find(party.user)]
        return headers + [("Path", route) for route in device.routes]

    def remove(self, user: str) -> list[Binding]:
        removed = self.find(user)
        self._bindings.pop(user, None)
        return removed

    def shut_out(self, user: str) -> None:
        """Refuse the user's present sessions, which would otherwise be back with a refresh."""
        for session in self._sessions:
            if session[0] == user:
                self._sessions[session] = self._now() + SHUT_OUT_SECONDS

    def _note_session(self, user: str, call_id: str) -> None:
        session = (user, hash(call_id))
        if self._now() < self._sessions.get(session, -math.inf):
            raise Refusal(403, "You were kicked by the operator")
        self._sessions.pop(session, None)
        self._sessions[session] = -math.inf
        if len(self._sessions) > MAX_SESSIONS:
            del self._sessions[next(iter(self._sessions))]

    def _binding(self, party: Party, device: Device, request: Request, text: str) -> Binding:
        try:
            contact = Address.parse(text)
        except ValueError:
            raise Refusal(400, "The Contact cannot be read") from None
        if len(str(contact.uri)) > MAX_CONTACT:
            raise Refusal(400, "The Contact is too long")
        seconds = syntax.number(request.headers.get("Expires"), MAX_SECONDS)
        seconds = min(MAX_SECONDS, syntax.number(contact.parameters.get("expires"), seconds))
        call = (request.call_id, request.cseq.sequence)
        return Binding(party, device.at(contact), contact, *call, self._now() + seconds)

    def _store(self, user: str, bindings: list[Binding]) -> None:
        if bindings and user not in self._bindings and len(self._bindings) >= MAX_USERS:
            self._bindings = {name: b for name, b in self._bindings.items() if self.find(name)}
            if len(self._bindings) >= MAX_USERS:
                raise Refusal(503, "Too many registrations")
        self._bindings[user] = bindings
        if not bindings:
            del self._bindings[user]

    def _describe(self, binding: Binding) -> str:
        seconds = str(math.ceil(binding.expires_at - self._now() - 0.001))
        parameters = binding.contact.parameters.replace(expires=seconds)
        return str(replace(binding.contact, name="", parameters=parameters))


def _with(new: Binding, bindings: list[Binding], now: float) -> list[Binding]:
    """`new` takes the place of any from the same instance, or at the same address.

    A removal is only of its own address, unless it names a flow of the instance (RFC 5626).
    """
    by_instance = new.expires_at > now or "reg-id" in new.contact.parameters
    kept = []
    for old in bindings:
        is_same = by_instance and old.device.is_same(new.device)
        if not (is_same or old.contact.uri.same_as(new.contact.uri)):
            kept.append(old)
        elif old.call_id == new.call_id and new.sequence < old.sequence:
            raise Refusal(500, "The request is out of order")
    return [new, *kept] if new.expires_at > now else kept
