"""Requests and responses. Headers are kept as text, and read only when asked for."""

import re
from collections.abc import Iterable, Iterator
from typing import overload

from .fields import URI, Address, CSeq

_COMPACT = {
    "a": "accept-contact",
    "b": "referred-by",
    "c": "content-type",
    "e": "content-encoding",
    "f": "from",
    "i": "call-id",
    "k": "supported",
    "l": "content-length",
    "m": "contact",
    "o": "event",
    "r": "refer-to",
    "s": "subject",
    "t": "to",
    "u": "allow-events",
    "v": "via",
    "x": "session-expires",
}


def _key(name: str) -> str:
    return _COMPACT.get(name := name.lower(), name)


class HeaderList:
    """Header lines by name, in any letter case or in compact form."""

    def __init__(self, lines: Iterable[tuple[str, str]] = ()) -> None:
        self._lines: dict[str, tuple[str, list[str]]] = {}
        for name, value in lines:
            self.add(name, value)

    def add(self, name: str, value: str) -> None:
        self._lines.setdefault(_key(name), (name, []))[1].append(value)

    @overload
    def get(self, name: str) -> str | None: ...
    @overload
    def get(self, name: str, default: str) -> str: ...
    def get(self, name: str, default: str | None = None) -> str | None:
        return next(iter(self.getlist(name)), default)

    def getlist(self, name: str) -> list[str]:
        return list(self._lines.get(_key(name), (name, []))[1])

    def set(self, name: str, value: str) -> None:
        self.setlist(name, [value])

    def setlist(self, name: str, values: Iterable[str]) -> None:
        self._lines[_key(name)] = (name, list(values))

    def remove(self, name: str) -> None:
        self._lines.pop(_key(name), None)

    def __getitem__(self, name: str) -> str:
        if (value := self.get(name)) is None:
            raise KeyError(name)
        return value

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return ((name, value) for name, values in self._lines.values() for value in values)


class Message:
    """The properties raise KeyError or ValueError, but not on what `syntax.parse` returned."""

    def __init__(self, body: bytes) -> None:
        self.headers = HeaderList()
        self.body = body

    @property
    def start_line(self) -> str:
        raise NotImplementedError

    @property
    def call_id(self) -> str:
        return self.headers["Call-ID"]

    @property
    def cseq(self) -> CSeq:
        return CSeq.parse(self.headers["CSeq"])

    @cseq.setter
    def cseq(self, value: CSeq) -> None:
        self.headers.set("CSeq", str(value))

    @property
    def from_address(self) -> Address:
        return Address.parse(self.headers["From"])

    @property
    def to_address(self) -> Address:
        return Address.parse(self.headers["To"])

    def __bytes__(self) -> bytes:
        """The one way out, where no value can start a line of its own."""
        lines = [self.start_line]
        lines += [f"{name}: {text}" for name, text in self.headers if _key(name) != _COMPACT["l"]]
        lines += [f"Content-Length: {len(self.body)}", "", ""]
        head = "\r\n".join(re.sub("[\r\n\0]", " ", line) for line in lines)
        return head.encode(errors="surrogateescape") + self.body


class Request(Message):
    def __init__(self, method: str, uri: URI, body: bytes = b"") -> None:
        super().__init__(body)
        self.method = method
        self.uri = uri

    @property
    def start_line(self) -> str:
        return f"{self.method} {self.uri} SIP/2.0"

    def copy(self) -> "Request":
        twin = Request(self.method, self.uri, self.body)
        twin.headers = HeaderList(self.headers)
        return twin


class Response(Message):
    def __init__(self, code: int, phrase: str, body: bytes = b"") -> None:
        super().__init__(body)
        self.code = code
        self.phrase = phrase

    @property
    def start_line(self) -> str:
        return f"SIP/2.0 {self.code} {self.phrase}"
