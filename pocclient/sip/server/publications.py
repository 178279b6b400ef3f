"""The PoC settings that users' devices have published (RFC 3903 and RFC 4354)."""

import asyncio
from dataclasses import dataclass, replace

from ...errors import ParseError
from ..poc import settings
from ..poc.settings import PocSettings
from ..stack import syntax
from ..stack.message import Request
from ..stack.syntax import Refusal
from .devices import Device, plain_instance
from .registrar import MAX_USERS, Registrar

MAX_SECONDS = 3600
PER_USER = 32


@dataclass(frozen=True)
class _Publication:
    tag: str
    settings: PocSettings
    instance: str | None
    """The one device that they are for, or None if they are for all of the user's."""
    expires_at: float = 0.0


class Publications:
    def __init__(self, registrar: Registrar) -> None:
        self._registrar = registrar
        self._now = asyncio.get_running_loop().time
        self._published: dict[str, list[_Publication]] = {}

    def settings_of(self, user: str, device: Device) -> PocSettings | None:
        """The device's own, or else the user's newest."""
        by_instance = {each.instance: each.settings for each in reversed(self._find(user))}
        return by_instance.get(device.instance) or by_instance.get(None)

    def publish(self, user: str, device: Device, request: Request) -> list[tuple[str, str]]:
        """Begin, change, refresh or end a publication, and return the headers of its 200."""
        if syntax.word_of(request, "Event")[0] != settings.EVENT:
            raise Refusal(489, headers=[("Allow-Events", settings.EVENT)])
        if user not in (request.uri.user, request.to_address.uri.user):
            raise Refusal(403, "You can only publish your own settings")
        tag, standing = request.headers.get("SIP-If-Match"), self._find(user)
        old = next((each for each in standing if each.tag == tag), None)
        if tag is not None and old is None:
            raise Refusal(412)
        new = self._read(user, device, request) if request.body else old
        if new is None:
            raise Refusal(400, "The settings are missing")
        seconds = min(MAX_SECONDS, syntax.number(request.headers.get("Expires"), MAX_SECONDS))
        new = replace(new, tag=syntax.token(), expires_at=self._now() + seconds)
        entity = new.settings.entity
        others = [each for each in standing if each is not old and each.settings.entity != entity]
        self._store(user, [new, *others][:PER_USER])
        return [("SIP-ETag", new.tag), ("Expires", str(seconds))]

    def remove(self, user: str) -> None:
        self._published.pop(user, None)

    def _find(self, user: str) -> list[_Publication]:
        return [each for each in self._published.get(user, []) if self._now() < each.expires_at]

    def _read(self, user: str, device: Device, request: Request) -> _Publication:
        if syntax.word_of(request, "Content-Type")[0] != settings.CONTENT_TYPE:
            raise Refusal(415, headers=[("Accept", settings.CONTENT_TYPE)])
        try:
            published = settings.parse(request.body)
        except ParseError as error:
            raise Refusal(400, str(error)) from None
        instance = plain_instance(published.entity)
        registered = (binding.device.instance for binding in self._registrar.find(user))
        names_a_device = device.is_pocclient or instance in registered
        return _Publication("", published, instance if names_a_device else None)

    def _store(self, user: str, publications: list[_Publication]) -> None:
        if user not in self._published and len(self._published) >= MAX_USERS:
            self._published = {name: p for name, p in self._published.items() if self._find(name)}
            if len(self._published) >= MAX_USERS:
                raise Refusal(503, "Too many publications")
        self._published[user] = publications
