"""Where users can be called."""

from dataclasses import dataclass

from ..stack import syntax
from ..stack.fields import URI
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from ..stack.transport import Flow

MAX_USERS = 10_000
BINDINGS_PER_USER = 4
MAX_SECONDS = 3600


@dataclass(frozen=True)
class Binding:
    contact: URI
    flow: Flow
    expires_at: float = 0.0


class Registrar:
    """Calls go back the way that each registration came."""

    def __init__(self) -> None:
        self._bindings: dict[str, list[Binding]] = {}

    def find(self, user: str, now: float) -> list[Binding]:
        """The newest first."""
        return [b for b in self._bindings.get(user, []) if now < b.expires_at and b.flow.is_open]

    def register(self, user: str, transaction: ServerTransaction, now: float) -> None:
        request = transaction.request
        contact = syntax.contact_of(request)
        seconds = syntax.number(request.headers.get("Expires"), MAX_SECONDS)
        bindings = self.find(user, now)
        if contact:
            seconds = min(MAX_SECONDS, syntax.number(contact.parameters.get("expires"), seconds))
            bindings = [binding for binding in bindings if binding.contact != contact.uri]
        if contact and seconds:
            self._make_room(user, now)
            bindings.insert(0, Binding(contact.uri, transaction.flow, now + seconds))
            transaction.flow.prove(user)
        elif request.headers.get("Contact") == "*":
            bindings = []
        self._bindings[user] = bindings = bindings[:BINDINGS_PER_USER]
        if not bindings:
            del self._bindings[user]
        contacts = (f"<{b.contact}>;expires={round(b.expires_at - now)}" for b in bindings)
        transaction.respond(200, [("Contact", line) for line in contacts])

    def _make_room(self, user: str, now: float) -> None:
        if user not in self._bindings and len(self._bindings) >= MAX_USERS:
            self._bindings = {name: b for name, b in self._bindings.items() if self.find(name, now)}
            if len(self._bindings) >= MAX_USERS:
                raise Refusal(503, "Too many registrations")
