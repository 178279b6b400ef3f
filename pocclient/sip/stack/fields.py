"""The values in SIP headers: read leniently, and written again exactly as they came.

Each `parse` raises ValueError. A value that is built or changed here is spelt the standard way.
"""

import ipaddress
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Self, TypeVar
from urllib.parse import quote, unquote

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_HOST_PORT = r"(?P<host>\[[0-9a-f:.]+(?:%[\w.-]+)?\]|[\w.-]+)(?:\s*:\s*(?P<port>[0-9]{1,5}))?"
_SIP_URI = re.compile(
    rf"(?:(?P<user>[^@:]+)(?::(?P<password>[^@]*))?@)?{_HOST_PORT}"
    r"(?P<parameters>;[^?]*)?(?:\?(?P<headers>.*))?",
    re.I,
)
_NAME_ADDRESS = re.compile(rf'(?P<name>(?:{_QUOTED}|[^<"])*+|[^<]*+)<(?P<uri>[^<>]*)>(?P<rest>.*)')
_VIA = re.compile(
    rf"SIP\s*/\s*2\.0\s*/\s*(?P<transport>[\w.-]+)\s+{_HOST_PORT}(?P<rest>\s*;.*)?", re.I
)
_ITEMS = {mark: re.compile(rf"(?:{_QUOTED}?|<[^<>]*+>|[^{mark}])+") for mark in ",;"}
_MUST_MATCH = ("user", "ttl", "method", "maddr", "transport")


def split(text: str, mark: str = ",") -> list[str]:
    """The items between commas or semicolons that are not inside quotes or angle brackets."""
    return [item.strip() for item in _ITEMS[mark].findall(text) if item.strip()]


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if re.fullmatch(_QUOTED, text) else text


def literal(text: str) -> str:
    """`text` as a quoted string."""
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def readable(text: str) -> str:
    """Bytes that were not UTF-8 are kept for echoing, but must not reach an application."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


class Parameters(Mapping[str, str | None]):
    """What follows the semicolons. Names are in lower case, and values without their quotes."""

    def __init__(self, **values: str | None) -> None:
        self._values = {name.lower(): value for name, value in values.items()}
        self._spelt = {name.lower(): _spell(name, value) for name, value in values.items()}

    @classmethod
    def parse(cls, text: str) -> Self:
        self = cls()
        for item in split(text, ";"):
            name, equals, value = item.partition("=")
            name = name.strip().lower()
            self._values[name] = _unquoted(value.strip()) if equals else None
            self._spelt[name] = item
        return self

    def replace(self, **changes: str | None) -> Self:
        changed = type(self)(**changes)
        changed._values = self._values | changed._values
        changed._spelt = self._spelt | changed._spelt
        return changed

    def without(self, *names: str) -> Self:
        kept = type(self)()
        kept._values = {name: value for name, value in self.items() if name not in names}
        kept._spelt = {name: self._spelt[name] for name in kept}
        return kept

    def __getitem__(self, name: str) -> str | None:
        return self._values[name.lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return f"Parameters({str(self)!r})"

    def __str__(self) -> str:
        return "".join(f";{item}" for item in self._spelt.values())


def _spell(name: str, value: str | None) -> str:
    if value is None:
        return name
    is_token = re.fullmatch(r"[\w.!%*+`'~:\[\]-]+", value, re.A)
    return f"{name}={value if is_token else literal(value)}"


@dataclass(frozen=True)
class _Spelt:
    """Remembers the text that it was read from. `dataclasses.replace` forgets it."""

    _text: str | None = field(default=None, init=False, repr=False, compare=False)


S = TypeVar("S", bound=_Spelt)


def _spelt_as(text: str, value: S) -> S:
    object.__setattr__(value, "_text", text)
    return value


@dataclass(frozen=True)
class URI(_Spelt):
    """In a scheme other than sip and sips, such as tel, `user` holds it all and `host` is empty."""

    scheme: str
    host: str
    """An IPv6 address stands in brackets."""
    user: str | None = None
    password: str | None = None
    port: int | None = None
    parameters: Parameters = field(default_factory=Parameters)
    headers: str | None = None
    """What follows the question mark, still escaped."""

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        whole = re.fullmatch(r"([a-z][a-z0-9+.-]*):([^\s<>]+)", text, re.I | re.A)
        if whole is None:
            raise ValueError("that is not a URI")
        scheme = whole[1].lower()
        if scheme not in ("sip", "sips"):
            user, _, rest = whole[2].partition(";")
            other = cls(scheme, "", readable(user), parameters=Parameters.parse(rest))
            return _spelt_as(text, other)
        match = _SIP_URI.fullmatch(whole[2])
        if match is None:
            raise ValueError("that is not a SIP URI")
        user, password = (
            unquote(readable(match[part])) if match[part] else None for part in ("user", "password")
        )
        port = int(match["port"]) if match["port"] else None
        parameters = Parameters.parse(match["parameters"] or "")
        uri = cls(scheme, match["host"], user, password, port, parameters, match["headers"])
        return _spelt_as(text, uri)

    def same_as(self, other: "URI") -> bool:
        """Whether both name the same thing, by RFC 3261 section 19.1.4."""
        ours, theirs = self.parameters, other.parameters
        names = {*_MUST_MATCH, *(ours.keys() & theirs.keys())}
        return self._identity == other._identity and all(
            unquote(ours.get(name) or "").lower() == unquote(theirs.get(name) or "").lower()
            for name in names
        )

    @property
    def _identity(self) -> tuple[object, ...]:
        return (self.scheme, self.user, self.password, plain_host(self.host), self.port)

    def __str__(self) -> str:
        if self._text is not None:
            return self._text
        if not self.host:
            return f"{self.scheme}:{self.user or ''}{self.parameters}"
        who = ":".join(
            quote(part, safe="!*'()&=+$,;?/", errors="replace")
            for part in (self.user, self.password)
            if part
        )
        port = "" if self.port is None else f":{self.port}"
        headers = f"?{self.headers}" if self.headers else ""
        return f"{self.scheme}:{who and who + '@'}{self.host}{port}{self.parameters}{headers}"


def plain_host(host: str) -> str:
    """A host as sockets spell it: in lower case, and an IPv6 address short and unbracketed."""
    try:
        return str(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        return host.lower()


@dataclass(frozen=True)
class Address(_Spelt):
    """One value of From, To, Contact, Route and their like."""

    uri: URI
    name: str = ""
    parameters: Parameters = field(default_factory=Parameters)

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.strip()
        # With no angle brackets around the URI, a quoted parameter may still hold some.
        is_bare = re.match(r'[a-z][\w+.-]*:[^\s<";]*+\s*(;|$)', text, re.I)
        if not is_bare and (match := _NAME_ADDRESS.fullmatch(text)):
            name, uri, rest = _unquoted(match["name"].strip()), match["uri"], match["rest"]
        else:
            name, (uri, _, rest) = "", text.partition(";")
        return _spelt_as(text, cls(URI.parse(uri), readable(name), Parameters.parse(rest)))

    def __str__(self) -> str:
        name = f"{literal(self.name)} " if self.name else ""
        return self._text or f"{name}<{self.uri}>{self.parameters}"


@dataclass(frozen=True)
class Via(_Spelt):
    transport: str
    host: str
    port: int | None = None
    parameters: Parameters = field(default_factory=Parameters)

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _VIA.fullmatch(text := text.strip())
        if match is None:
            raise ValueError("the Via cannot be read")
        port = int(match["port"]) if match["port"] else None
        parameters = Parameters.parse(match["rest"] or "")
        return _spelt_as(text, cls(match["transport"].upper(), match["host"], port, parameters))

    def __str__(self) -> str:
        port = "" if self.port is None else f":{self.port}"
        return self._text or f"SIP/2.0/{self.transport} {self.host}{port}{self.parameters}"


@dataclass(frozen=True)
class CSeq:
    sequence: int
    method: str

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"0*([0-9]{1,10})\s+(\S+)", text.strip())
        if match is None:
            raise ValueError("the CSeq cannot be read")
        return cls(int(match[1]), match[2])

    def __str__(self) -> str:
        return f"{self.sequence} {self.method}"
