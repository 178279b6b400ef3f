"""Where users can be called."""

from dataclasses import dataclass

from sipmessage import URI

from . import syntax
from .syntax import Refusal
from .transactions import ServerTransaction
from .transport import Flow

MAX_BINDINGS = 10_000
MAX_SECONDS = 3600


@dataclass(frozen=True)
class Binding:
    contact: URI
    flow: Flow
    expires_at: float = 0.0


class Registrar:
    """Keeps each user's latest registration, and calls back the way that it came."""

    def __init__(self) -> None:
        self._bindings: dict[str, Binding] = {}

    def find(self, user: str, now: float) -> Binding | None:
        binding = self._bindings.get(user)
        return binding if binding and now < binding.expires_at and binding.flow.is_open else None

    def register(self, user: str, transaction: ServerTransaction, now: float) -> None:
        request = transaction.request
        contact = syntax.contact_of(request)
        seconds = syntax.number(request.headers.get("Expires"), MAX_SECONDS)
        if contact:
            seconds = min(MAX_SECONDS, syntax.number(contact.parameters.get("expires"), seconds))
        old = self._bindings.get(user)
        if contact and seconds:
            self._make_room(user, now)
            self._bindings[user] = Binding(contact.uri, transaction.flow, now + seconds)
            transaction.flow.prove()
        elif old and not seconds and (contact is None or contact.uri == old.contact):
            del self._bindings[user]
        headers = []
        if binding := self.find(user, now):
            headers = [
                ("Contact", f"<{binding.contact}>;expires={round(binding.expires_at - now)}")
            ]
        transaction.respond(200, headers)

    def _make_room(self, user: str, now: float) -> None:
        if user not in self._bindings and len(self._bindings) >= MAX_BINDINGS:
            self._bindings = {name: b for name, b in self._bindings.items() if self.find(name, now)}
            if len(self._bindings) >= MAX_BINDINGS:
                raise Refusal(503, "Too many registrations")
