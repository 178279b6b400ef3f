"""Who is in a group, as the conference event package tells it (RFC 4575)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from ...model import Talker, printable
from ..stack import documents, syntax
from ..stack.documents import MAX_TEXT, add, text_at

EVENT = "conference"
CONTENT_TYPE = "application/conference-info+xml"
MAX_USERS = 1024
MAX_ENDPOINTS = 32
_NAMESPACE = "urn:ietf:params:xml:ns:conference-info"
_CONTINUED = "{urn:pocclient:conference}continued"
"""Our own attribute, by which a reader knows not to take half a list for the whole."""
_PRESENT = ("connected", "on-hold", "muted-via-focus")


@dataclass(frozen=True)
class Endpoint:
    """One device of a user."""

    status: str = "connected"
    ssrc: int | None = None


@dataclass
class User:
    name: str | None = None
    endpoints: dict[str, Endpoint] = field(default_factory=dict)


Users = dict[str, User]
"""By URI."""


class Writer:
    """The documents of one subscription, each numbered and telling only what has changed."""

    def __init__(self, entity: str) -> None:
        self.has_more = False
        """The last document could not hold all the changes."""
        self._entity = printable(entity)
        self._version = 0
        self._told: Users = {}

    def write(self, users: Users, full: bool, limit: int = MAX_USERS) -> bytes:
        """The next document, with at most `limit` users in it."""
        self._version += 1
        state = "full" if full else "partial"
        root = Element("conference-info", xmlns=_NAMESPACE, entity=self._entity, state=state)
        root.set("version", str(self._version))
        add(add(root, "conference-state"), "user-count", str(len(users)))
        listed = add(root, "users", state=state)
        told = self._told = {} if full else self._told
        changed = [uri for uri in told if uri not in users]
        changed += [uri for uri, user in users.items() if user != told.get(uri)]
        for uri in changed[:limit]:
            if uri in users:
                told[uri] = users[uri]
                _write_user(add(listed, "user", entity=uri, state="full"), users[uri])
            else:
                del told[uri]
                add(listed, "user", entity=uri, state="deleted")
        self.has_more = len(changed) > limit
        if self.has_more:
            root.set(_CONTINUED, "true")
        return documents.write(root)


class Reader:
    """Puts the documents of one subscription together."""

    def __init__(self) -> None:
        self.users: Users = {}
        self.present: list[Talker] = []
        """One for each device that is in the session, and not just being called."""
        self._version: int | None = None

    def read(self, data: bytes) -> bool:
        """Return False if a document was missed, so that a refresh must fetch the whole.

        Raises ParseError.
        """
        root = documents.read(data, "conference-info")
        is_partial = root.get("state") == "partial"
        expected = 0 if self._version is None else self._version + 1
        version = syntax.number(root.get("version"), expected)
        if is_partial and (self._version is None or version > expected):
            return False
        # Some servers give every full document the same number.
        if version >= (expected if is_partial else expected - 1):
            self._version = version
            listed = root.find("users")
            if not is_partial or (listed is not None and listed.get("state") != "partial"):
                self.users = {}
            for element in root.iterfind("users/user"):
                self._read_user(element)
            if root.get(_CONTINUED) is None:
                self.present = self._list_present()
        return True

    def _list_present(self) -> list[Talker]:
        return [
            Talker(uri, user.name, endpoint.ssrc, anonymous=uri.endswith("@anonymous.invalid"))
            for uri, user in self.users.items()
            for endpoint in user.endpoints.values() or [Endpoint()]
            if endpoint.status in _PRESENT
        ]

    def _read_user(self, element: Element) -> None:
        uri, state = element.get("entity", "")[:MAX_TEXT], element.get("state")
        if state == "deleted":
            self.users.pop(uri, None)
        elif uri and (uri in self.users or len(self.users) < MAX_USERS):
            user = self.users.get(uri, User()) if state == "partial" else User()
            user.name = text_at(element, "display-text") or user.name
            _read_endpoints(element.iterfind("endpoint"), user.endpoints)
            self.users[uri] = user


def _write_user(element: Element, user: User) -> None:
    if user.name:
        add(element, "display-text", user.name)
    for entity, endpoint in user.endpoints.items():
        device = add(element, "endpoint", entity=entity)
        add(device, "status", endpoint.status)
        if endpoint.ssrc is not None:
            media = add(device, "media", id="1")
            add(media, "type", "audio")
            add(media, "src-id", str(endpoint.ssrc))


def _read_endpoints(elements: Iterable[Element], endpoints: dict[str, Endpoint]) -> None:
    for element in elements:
        entity, state = element.get("entity", "")[:MAX_TEXT], element.get("state")
        known = endpoints.get(entity, Endpoint()) if state == "partial" else Endpoint()
        status = "disconnected" if state == "deleted" else text_at(element, "status")
        ssrc = syntax.number(text_at(element, "media/src-id"), -1)
        if entity not in endpoints:
            # Kept until now, because a user with no endpoint at all counts as present.
            for gone in [key for key, old in endpoints.items() if old.status == "disconnected"]:
                del endpoints[gone]
        if entity in endpoints or len(endpoints) < MAX_ENDPOINTS:
            endpoints[entity] = Endpoint(
                status or known.status, ssrc if 0 <= ssrc < 1 << 32 else known.ssrc
            )
