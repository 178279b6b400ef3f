"""What SIP messages carry: SDP, and the lists of people to call (RFC 5366)."""

import email
from collections.abc import Sequence
from xml.etree import ElementTree

from . import documents, syntax
from .fields import URI
from .message import Message
from .syntax import Refusal

SDP = "application/sdp"
RESOURCE_LIST = "application/resource-lists+xml"
MAX_RECIPIENTS = 50
_NAMESPACE = "urn:ietf:params:xml:ns:resource-lists"

Body = tuple[list[tuple[str, str]], bytes]
"""The headers that describe some content, and the content."""


def session(sdp: str, recipients: Sequence[URI] = ()) -> Body:
    if not recipients:
        return [("Content-Type", SDP)], sdp.encode()
    boundary = syntax.token()
    data = b""
    for headers, content in (session(sdp), recipient_list(recipients)):
        head = "".join(f"{name}: {value}\r\n" for name, value in headers)
        data += f"--{boundary}\r\n{head}\r\n".encode() + content + b"\r\n"
    described = [("Content-Type", f"multipart/mixed;boundary={boundary}")]
    return [*described, ("Require", "recipient-list-invite")], data + f"--{boundary}--\r\n".encode()


def recipient_list(recipients: Sequence[URI]) -> Body:
    root = ElementTree.Element("resource-lists", xmlns=_NAMESPACE)
    entries = ElementTree.SubElement(root, "list")
    for uri in recipients:
        ElementTree.SubElement(entries, "entry", uri=str(uri))
    headers = [("Content-Type", RESOURCE_LIST), ("Content-Disposition", "recipient-list")]
    return headers, ElementTree.tostring(root, "utf-8", xml_declaration=True)


def sdp_of(message: Message) -> str | None:
    content = _part(message, SDP)
    return content.decode(errors="replace") if content else None


def offer_in(request: Message) -> str | None:
    """As `sdp_of`, but content that we cannot read is refused, and not taken for no offer."""
    kind = syntax.word_of(request, "Content-Type")[0]
    is_optional = syntax.word_of(request, "Content-Disposition")[1].get("handling") == "optional"
    is_known = kind in (SDP, RESOURCE_LIST) or kind.startswith("multipart/")
    is_plain = syntax.word_of(request, "Content-Encoding")[0] in ("", "identity")
    if request.body.strip() and not (is_optional or (is_known and is_plain)):
        raise Refusal(415, headers=[("Accept", SDP), ("Accept-Encoding", "identity")])
    return sdp_of(request)


def recipients_of(message: Message) -> list[URI]:
    content = _part(message, RESOURCE_LIST)
    if content is None:
        return []
    try:
        entries = documents.read(content, "resource-lists").iter("entry")
        uris = [syntax.parse_uri(entry.get("uri", "")) for entry in entries]
    except ValueError:
        raise Refusal(400, "The recipient list cannot be read") from None
    if not 0 < len(uris) <= MAX_RECIPIENTS:
        raise Refusal(403, f"A call takes 1 to {MAX_RECIPIENTS} recipients")
    return uris


def _part(message: Message, wanted: str) -> bytes | None:
    head = f"Content-Type: {message.headers.get('Content-Type', '')}\r\n\r\n"
    try:
        parts = list(email.message_from_bytes(head.encode(errors="replace") + message.body).walk())
    except (TypeError, ValueError, RecursionError):
        return None
    for part in parts:
        if part.get_content_type() == wanted:
            content = part.get_payload(decode=True)
            return content if isinstance(content, bytes) else None
    return None
