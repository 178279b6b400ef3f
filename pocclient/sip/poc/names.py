"""How a SIP message says that it is PoC, and what kind of session it is about."""

from ...tbcp import SessionType
from ..stack import syntax
from ..stack.message import Message

PRODUCT = "PoC-client/OMA1.0 pocclient"
SERVER_PRODUCT = "PoC-serv/OMA1.0 pocclient"
FEATURE_TAG = "+g.poc.talkburst"
ACCEPT_CONTACT = ("Accept-Contact", f"*;{FEATURE_TAG};require;explicit")
FACTORY = "poc"
"""The user part that stands for the server itself, for ad hoc and pre-established sessions."""

SESSION_TYPES = {
    "1-1": SessionType.ONE_TO_ONE,
    "adhoc": SessionType.AD_HOC,
    "prearranged": SessionType.PREARRANGED,
    "chat": SessionType.CHAT,
}
"""By the `session` parameter of the focus's address."""


def is_poc(message: Message) -> bool:
    """Whether a PoC client sent it, and not a plain phone."""
    lines = (*message.headers.getlist("Contact"), *message.headers.getlist("Accept-Contact"))
    product = message.headers.get("User-Agent") or ""
    return product.startswith("PoC-") or any(FEATURE_TAG in line.lower() for line in lines)


def session_type_of(message: Message) -> SessionType:
    """The kind of session that the focus names in its Contact."""
    focus = syntax.contact_of(message)
    kind = focus.uri.parameters.get("session") if focus else None
    return SESSION_TYPES.get((kind or "").lower(), SessionType.NONE)


TAKEN_OVER = "A newer session of the same device has taken over"
"""The reason in our server's BYE for a call that another has replaced."""
