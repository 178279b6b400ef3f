"""SIP messages from the network and to it, with the checks and limits that a network needs."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ...errors import InvalidArgument, ParseError
from ...model import printable
from ...net import environment
from . import fields
from .fields import URI, Address, Parameters, Via
from .message import HeaderList, Message, Request, Response

MAX_MESSAGE = 16384
MAX_HEADERS = 100
MAX_HEADER = 4096

Headers = Iterable[tuple[str, str]]

PHRASES = {
    100: "Trying",
    180: "Ringing",
    183: "Session Progress",
    200: "OK",
    202: "Accepted",
    302: "Moved Temporarily",
    400: "Bad Request",
    401: "Unauthorized",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    406: "Not Acceptable",
    408: "Request Timeout",
    412: "Conditional Request Failed",
    413: "Request Entity Too Large",
    415: "Unsupported Media Type",
    416: "Unsupported URI Scheme",
    420: "Bad Extension",
    422: "Session Interval Too Small",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    483: "Too Many Hops",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    489: "Bad Event",
    491: "Request Pending",
    500: "Server Internal Error",
    503: "Service Unavailable",
    513: "Message Too Large",
    603: "Decline",
}
_CONTENT_LENGTH = re.compile(rb"\r\n(?:content-length|l)[ \t]*:\s*+([0-9]{1,20})[ \t]*\r\n", re.I)
_REQUEST_LINE = re.compile(r"([\w.!%*+`'~-]+) +(\S+) +(?i:SIP)/2\.0 *", re.A)
_STATUS_LINE = re.compile(r"(?i:SIP)/2\.0 +([1-6][0-9]{2})(?: +(.*))?")
_ECHOED = ("Via", "From", "To", "Call-ID", "CSeq")


class Refusal(Exception):
    """Raised by whatever handles a request, to answer it with this failure."""

    def __init__(self, code: int, why: str = "", headers: Headers = ()) -> None:
        super().__init__(code, why)
        self.code, self.why = code, why
        self.headers = [*headers, *([("Warning", f"399 pocclient {quoted(why)}")] if why else [])]


def token() -> str:
    return f"{environment.current.get().random.getrandbits(96):024x}"


def quoted(text: str) -> str:
    return fields.literal(printable(text)[:200])


def name_address(uri: URI | str, name: str | None = None) -> str:
    return f"{quoted(name)} <{uri}>" if name else f"<{uri}>"


def parse_uri(text: str) -> URI:
    """A sip: or sips: address that a user gave us."""
    try:
        uri = URI.parse(text)
    except ValueError:
        uri = None
    if uri and uri.password:
        raise InvalidArgument("A password in an address would be sent as it is. Give it apart.")
    if uri is None or not uri.host or not 0 < (1 if uri.port is None else uri.port) <= 0xFFFF:
        raise InvalidArgument(f"{text!r} is not a SIP address. Write sip:NAME@HOST[:PORT].")
    if not text.strip().isprintable() or '"' in text:
        raise InvalidArgument(f"{text!r} holds characters that a SIP address cannot. Escape them.")
    return replace(uri)  # Spelt our way, since a person wrote it.


def bare(uri: URI) -> URI:
    """Who `uri` names, without the way to reach them."""
    scheme = "sip" if uri.host else uri.scheme
    return URI(scheme, uri.host, uri.user)


def as_target(uri: URI) -> URI:
    """`uri` without the parts that may not stand in a request's first line (RFC 3261 19.1.1)."""
    if uri.headers is None and "method" not in uri.parameters:
        return uri
    return replace(uri, parameters=uri.parameters.without("method"), headers=None)


def values(message: Message, name: str) -> list[str]:
    """Every value of a header that may be a comma-separated list."""
    return [item for line in message.headers.getlist(name) for item in fields.split(line)]


def addresses_in(message: Message, name: str) -> list[Address]:
    """The values of a header such as Contact that can be read."""
    found = []
    for text in values(message, name):
        with contextlib.suppress(ValueError):
            found.append(Address.parse(text))
    return found


def first_route(routes: Sequence[str]) -> URI | None:
    with contextlib.suppress(ValueError, IndexError):
        return Address.parse(routes[0]).uri
    return None


def word_of(message: Message, name: str) -> tuple[str, Parameters]:
    """A header such as Event: its first word in lower case, and its parameters."""
    word, _, rest = message.headers.get(name, "").partition(";")
    return word.strip().lower(), Parameters.parse(rest)


def number(text: str | None, default: int) -> int:
    """The number that `text` starts with."""
    match = re.match("[0-9]{1,10}", text or "")
    return int(match[0]) if match else default


def wants_privacy(message: Message) -> bool:
    """Whether the sender is not to be named (RFC 3323 and RFC 3325)."""
    asked = re.findall(r"\w+", " ".join(message.headers.getlist("Privacy")).lower())
    return "id" in asked or "user" in asked


def tag(address: Address) -> str:
    return address.parameters.get("tag") or ""


def top_via(message: Message) -> Via:
    return Via.parse(values(message, "Via")[0])


def contact_of(message: Message) -> Address | None:
    return next(iter(addresses_in(message, "Contact")), None)


def content_length(head: bytes) -> int | None:
    match = _CONTENT_LENGTH.search(head)
    return int(match[1]) if match else None


def parse(data: bytes) -> Request | Response:
    """Raises ParseError unless the headers that every message needs can be read."""
    head, separator, body = data.partition(b"\r\n\r\n")
    text = re.sub(r"\r\n[ \t]+", " ", head.decode(errors="surrogateescape"))
    start, *lines = text.split("\r\n")
    length = content_length(head + separator)
    try:
        if (
            not separator
            or len(lines) > MAX_HEADERS
            or re.search("[\r\n\0]", start + "".join(lines))
        ):
            raise ValueError("the header is not well formed")
        if max(map(len, (start, *lines))) > MAX_HEADER:
            raise ValueError("a header is too long")
        if length is not None and length > len(body):
            raise ValueError("the body is cut short")
        message = _from_start_line(start, body[:length])
        parts = (line.partition(":") for line in lines)
        message.headers = HeaderList((n.strip(), v.strip(" \t")) for n, colon, v in parts if colon)
        needed = (top_via(message), message.from_address, message.to_address, message.call_id)
        if isinstance(message, Request) and message.method != message.cseq.method:
            raise ValueError("CSeq names another method")
        if not all((*needed, message.cseq)):
            raise ValueError("Call-ID is empty")
    except (KeyError, IndexError):
        raise ParseError("a required header is missing") from None
    except ValueError as error:
        raise ParseError(str(error)) from None
    return message


def _from_start_line(line: str, body: bytes) -> Request | Response:
    if status := _STATUS_LINE.fullmatch(line):
        return Response(int(status[1]), status[2] or "", body)
    if request := _REQUEST_LINE.fullmatch(line):
        return Request(request[1], URI.parse(request[2]), body)
    raise ValueError("the first line is not SIP")


def new_request(method: str, uri: URI, headers: Headers, body: bytes = b"") -> Request:
    request = Request(method, as_target(uri), body)
    # Via is filled in when the request is sent; it is named now so that it stands first.
    for name, value in (("Via", ""), ("Max-Forwards", "70"), *headers):
        request.headers.add(name, value)
    return request


def new_response(
    request: Request, code: int, to_tag: str, headers: Headers = (), body: bytes = b""
) -> Response:
    response = Response(code, PHRASES.get(code, "Failure"), body)
    copied = (*_ECHOED, "Record-Route") if 100 < code < 300 else _ECHOED
    for name in copied:
        for value in request.headers.getlist(name):
            response.headers.add(name, value)
    if code > 100 and not tag(request.to_address):
        response.headers.set("To", f"{request.headers['To']};tag={to_tag}")
    for name, value in headers:
        response.headers.add(name, value)
    return response
