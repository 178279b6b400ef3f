"""Where a user can be found: on a pre-established session, registered, or behind a proxy."""

from dataclasses import dataclass, replace

from ..poc.settings import PocSettings
from ..stack.fields import URI
from .devices import Device
from .focus import Focus
from .publications import Publications
from .registrar import Registrar
from .rooms import Seat


@dataclass(frozen=True)
class Place:
    device: Device
    settings: PocSettings | None
    line: Seat | None = None
    is_proxy: bool = False
    is_busy: bool = False

    @property
    def is_secure(self) -> bool:
        return self.line.is_secure if self.line else self.device.flow.secure


class Locations:
    def __init__(self, focus: Focus, registrar: Registrar, publications: Publications) -> None:
        self._focus, self._registrar, self._publications = focus, registrar, publications

    def is_user(self, name: str) -> bool:
        focus = self._focus
        if focus.rules.directory:
            return name in focus.rules.directory.users
        return name not in focus.rooms and bool(self._registrar.find(name) or focus.lines_of(name))

    def may_be_user(self, uri: URI, asker: Device) -> bool:
        """On an open server, only the asker's proxy can tell a user of its own from a new group."""
        if self._focus.rules.directory or not asker.flow.via_proxy or not uri.user:
            return False
        says_group = uri.parameters.get("session") in ("chat", "prearranged")
        return not (says_group or "standby" in uri.parameters or self._focus.was_group(uri.user))

    def to_call(self, uri: URI, asker: Device) -> list[Place]:
        """The devices that wait for calls. Failing those, the proxy; failing that, any other."""
        user = uri.user or ""
        others = [self._place(user, b.device) for b in self._registrar.find(user) if not b.waits]
        return self._waiting(user) or self._proxy(uri, asker) or others

    def to_alert(self, uri: URI, asker: Device) -> list[Place]:
        """Those that wait, and the newest session in a group, where the user may be instead."""
        user = uri.user or ""
        places = self._waiting(user)
        engaged = [seat.whereabouts for seat in self._focus.seats_of(user) if seat.dialog]
        engaged = [binding.device for binding in self._registrar.find(user)] + engaged[::-1]
        others = [d for d in engaged if not any(d.is_same(place.device) for place in places)]
        return (places + [self._place(user, d) for d in others[:1]]) or self._proxy(uri, asker)

    def _waiting(self, user: str) -> list[Place]:
        lines = [self._place(user, seat.whereabouts, seat) for seat in self._focus.lines_of(user)]
        return lines + [
            self._place(user, binding.device)
            for binding in self._registrar.find(user)
            if binding.waits and not any(line.device.is_same(binding.device) for line in lines)
        ]

    def _proxy(self, uri: URI, asker: Device) -> list[Place]:
        """Whoever answers there is taken for the user, so a closed server asks only its own."""
        rules, user = self._focus.rules, uri.user or ""
        if rules.trusts(asker.flow) and self.is_user(user):
            uri = rules.uri(user)
        elif rules.directory or not asker.flow.via_proxy:
            return []
        elif "session" in uri.parameters:
            uri = replace(uri, parameters=uri.parameters.without("session"))
        proxy = Device(uri, asker.flow, asker.flow.remote)
        return [replace(self._place(user, proxy), is_proxy=True)]

    def _place(self, user: str, device: Device, line: Seat | None = None) -> Place:
        is_busy = any(s.room and s.device.is_same(device) for s in self._focus.seats_of(user))
        return Place(device, self._publications.settings_of(user, device), line, is_busy=is_busy)
