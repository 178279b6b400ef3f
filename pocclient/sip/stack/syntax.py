"""SIP messages: sipmessage's grammar, with the checks and limits that a network needs.

Headers that we only echo are kept as text, because sipmessage respells their parameters.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

from sipmessage import URI, Address, Message, Parameters, Request, Response, Via

from ...errors import InvalidArgument, ParseError
from ...model import printable
from ...net import environment

MAX_MESSAGE = 16384
MAX_HEADERS = 100
MAX_HEADER = 2048
PRODUCT = "PoC-client/OMA1.0 pocclient"
FEATURE_TAG = "+g.poc.talkburst"
FACTORY = "poc"
"""The user part that stands for the server itself, for ad hoc and pre-established sessions."""

Headers = Iterable[tuple[str, str]]

PHRASES = {
    100: "Trying",
    180: "Ringing",
    200: "OK",
    202: "Accepted",
    400: "Bad Request",
    401: "Unauthorized",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    408: "Request Timeout",
    420: "Bad Extension",
    422: "Session Interval Too Small",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    500: "Server Internal Error",
    503: "Service Unavailable",
    513: "Message Too Large",
    603: "Decline",
}
_CONTENT_LENGTH = re.compile(rb"\r\n(?:content-length|l)[ \t]*:[ \t]*([0-9]{1,9})[ \t]*\r\n", re.I)
_LIST_ITEM = re.compile(r'(?:"(?:[^"\\]|\\.)*"|<[^<>]*>|[^,])+')
_ECHOED = ("Via", "From", "To", "Call-ID", "CSeq")


class Refusal(Exception):
    """Raised by whatever handles a request, to answer it with this failure."""

    def __init__(self, code: int, why: str = "", headers: Headers = ()) -> None:
        super().__init__(code, why)
        self.code = code
        self.headers = [*headers, *([("Warning", f"399 pocclient {quoted(why)}")] if why else [])]


def token() -> str:
    return f"{environment.current.get().random.getrandbits(96):024x}"


def quoted(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", printable(text)[:200]) + '"'


def name_address(uri: URI | str, name: str | None = None) -> str:
    return f"{quoted(name)} <{uri}>" if name else f"<{uri}>"


def parse_uri(text: str) -> URI:
    """A sip: or sips: address that a user gave us."""
    scheme, colon, rest = text.strip().partition(":")
    try:
        uri = URI.parse(scheme.lower() + colon + rest)
    except (ValueError, TypeError):
        uri = None
    if uri and uri.password:
        raise InvalidArgument("A password in an address would be sent as it is. Give it apart.")
    if uri is None or uri.scheme == "tel" or not 0 < (uri.port or 1) <= 0xFFFF or "\n" in text:
        raise InvalidArgument(f"{text!r} is not a SIP address. Write sip:NAME@HOST[:PORT].")
    return uri


def bare(uri: URI) -> URI:
    """Who `uri` names, without the way to reach them."""
    return replace(uri, scheme="sip", port=None, password=None, parameters=Parameters())


def values(message: Message, name: str) -> list[str]:
    """Every value of a header that may be a comma-separated list."""
    lines = message.headers.getlist(name)
    return [item.strip() for line in lines for item in _LIST_ITEM.findall(line) if item.strip()]


def number(text: str | None, default: int) -> int:
    """The number that `text` starts with."""
    match = re.match("[0-9]{1,10}", text or "")
    return int(match[0]) if match else default


def wants_privacy(message: Message) -> bool:
    return "id" in (message.headers.get("Privacy") or "").lower().replace(" ", "").split(";")


def tag(address: Address) -> str:
    return address.parameters.get("tag") or ""


def top_via(message: Message) -> Via:
    return Via.parse(values(message, "Via")[0])


def contact_of(message: Message) -> Address | None:
    try:
        return Address.parse(values(message, "Contact")[0])
    except (ValueError, TypeError, IndexError):
        return None


def content_length(head: bytes) -> int | None:
    match = _CONTENT_LENGTH.search(head)
    return int(match[1]) if match else None


def parse(data: bytes) -> Request | Response:
    """Raises ParseError unless the headers that every message needs can be read."""
    head, separator, body = data.partition(b"\r\n\r\n")
    text = re.sub(r"\r\n[ \t]+", " ", head.decode(errors="replace"))
    start, *lines = text.split("\r\n")
    length = content_length(head + separator)
    try:
        if not separator or len(lines) > MAX_HEADERS or re.search("[\r\n\0]", "".join(lines)):
            raise ValueError("the header is not well formed")
        if max(map(len, (start, *lines))) > MAX_HEADER:
            raise ValueError("a header is too long")
        if length is not None and length > len(body):
            raise ValueError("the body is cut short")
        lines = [re.sub(r"\A([^:\s]+)[ \t]+:", r"\1:", line) for line in lines]
        message = Message.parse("\r\n".join([start, *lines]).encode() + separator + body[:length])
        needed = (top_via(message), message.from_address, message.to_address, message.call_id)
        if isinstance(message, Request) and message.method != message.cseq.method:
            raise ValueError("CSeq names another method")
        if not all((*needed, message.cseq)):
            raise ValueError("Call-ID is empty")
    except (KeyError, IndexError):
        raise ParseError("a required header is missing") from None
    except (ValueError, TypeError) as error:
        # sipmessage raises the same exception objects again and again, so their tracebacks grow.
        error.__traceback__ = None
        raise ParseError(str(error)) from None
    return message


def serialize(message: Request | Response) -> bytes:
    """The one way out, where no value can start a line of its own."""
    for name in message.headers.keys():  # noqa: SIM118
        lines = message.headers.getlist(name)
        message.headers.setlist(name, [re.sub("[\r\n\0]", " ", line) for line in lines])
    message.content_length = len(message.body)
    return bytes(message)


def new_request(method: str, uri: URI, headers: Headers, body: bytes = b"") -> Request:
    request = Request(method, uri, body)
    # Via is filled in when the request is sent; it is named now so that it stands first.
    for name, value in (("Via", ""), ("Max-Forwards", "70"), *headers, ("User-Agent", PRODUCT)):
        request.headers.add(name, value)
    return request


def new_response(
    request: Request, code: int, to_tag: str, headers: Headers = (), body: bytes = b""
) -> Response:
    response = Response(code, PHRASES[code], body)
    copied = (*_ECHOED, "Record-Route") if 100 < code < 300 else _ECHOED
    for name in copied:
        for value in request.headers.getlist(name):
            response.headers.add(name, value)
    if code > 100 and not tag(request.to_address):
        response.headers.set("To", f"{request.headers['To']};tag={to_tag}")
    for name, value in headers:
        response.headers.add(name, value)
    return response
