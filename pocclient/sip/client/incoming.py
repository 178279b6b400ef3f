"""What a request to a client, or the answer to its call, says about the other party."""

from ...model import ANONYMOUS_URI, Call, Talker
from ...tbcp import SessionType
from ..poc import answering, identity, names
from ..stack import syntax
from ..stack.fields import Address, readable
from ..stack.message import Message, Request
from ..stack.syntax import Refusal

MAX_ALERT = 500
"""In characters."""
_GROUPS = (SessionType.PREARRANGED, SessionType.CHAT)


def describe_invite(request: Request, *, trusted: bool) -> Call:
    kind, mode = names.session_type_of(request), answering.mode_of(request, privileged=trusted)
    group = request.from_address if kind in _GROUPS else None
    return Call(
        inviter=sender_of(request, trusted=trusted, group=group),
        session_uri=_focus_of(request),
        group_uri=readable(str(group.uri)) if group else None,
        group_name=group.name or None if group else None,
        session_type=kind,
        manual_answer_override=bool(mode and mode.overrides),
    )


def describe_answer(answer: Message, invited: tuple[str, ...]) -> Call:
    """Our own call, as the focus has taken it."""
    kind = names.session_type_of(answer)
    return Call(
        session_uri=_focus_of(answer),
        group_uri=str(syntax.bare(answer.to_address.uri)) if kind in _GROUPS else None,
        invited=invited,
        session_type=kind,
    )


def sender_of(request: Request, *, trusted: bool, group: Address | None = None) -> Talker:
    """A `trusted` peer's assertion wins over what the sender wrote, unless it names the group."""
    asserted = identity.asserted_in(request) if trusted else None
    if asserted and group and syntax.bare(asserted.uri) == syntax.bare(group.uri):
        asserted = None
    if asserted and syntax.wants_privacy(request):
        return Talker(ANONYMOUS_URI, anonymous=True)
    claimed = next(iter(syntax.addresses_in(request, "Referred-By")), request.from_address)
    sender = asserted or claimed
    uri = str(syntax.bare(sender.uri))
    name = sender.name or (claimed.name if str(syntax.bare(claimed.uri)) == uri else "")
    return Talker(uri, name or None, anonymous=uri == ANONYMOUS_URI)


def alert_text(request: Request) -> str:
    kind, parameters = syntax.word_of(request, "Content-Type")
    if request.body and kind != "text/plain":
        raise Refusal(415, headers=[("Accept", "text/plain")])
    latin = (parameters.get("charset") or "").lower() in ("iso-8859-1", "latin1")
    encoding = "utf-16" if request.body[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return request.body.decode("latin-1" if latin else encoding, "replace").strip()[:MAX_ALERT]


def _focus_of(message: Message) -> str | None:
    contact = syntax.contact_of(message)
    return readable(str(contact.uri)) if contact else None
