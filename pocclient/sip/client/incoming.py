"""An INVITE to a client."""

import contextlib

from sipmessage import Address, Request

from ...model import ANONYMOUS_URI, Call, Talker
from ...sdp import Endpoint
from ...tbcp import AckReason, SessionType
from ..stack import bodies, syntax
from ..stack.agent import Agent
from ..stack.dialog import Dialog, negotiate
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction

SESSION_TYPES = {
    "1-1": SessionType.ONE_TO_ONE,
    "adhoc": SessionType.AD_HOC,
    "prearranged": SessionType.PREARRANGED,
    "chat": SessionType.CHAT,
}


async def take_call(
    transaction: ServerTransaction, endpoint: Endpoint, agent: Agent, contact: str
) -> Dialog:
    """Ring, and answer as the session's policy or its user says."""
    request = transaction.request
    if bodies.sdp_of(request) is None:
        raise Refusal(488, "An offer is needed")
    answer = negotiate(endpoint, request)
    transaction.respond(180, [("Contact", contact)])
    reason = await endpoint.ring(_describe(request))
    if reason != AckReason.ACCEPTED:
        raise Refusal(486 if reason == AckReason.BUSY else 603)
    return agent.accept(transaction, endpoint, answer, contact)


def _describe(request: Request) -> Call:
    caller = origin = request.from_address
    with contextlib.suppress(ValueError, TypeError):
        caller = Address.parse(request.headers.get("Referred-By") or "")
    focus = syntax.contact_of(request)
    kind = SESSION_TYPES.get(focus.uri.parameters.get("session") or "") if focus else None
    is_group = kind in (SessionType.PREARRANGED, SessionType.CHAT)
    uri = str(syntax.bare(caller.uri)) if caller.uri.host else str(caller.uri)
    override = (request.headers.get("Priv-Answer-Mode") or "").lower().startswith("auto")
    return Call(
        inviter=Talker(uri, caller.name or None, anonymous=uri == ANONYMOUS_URI),
        session_uri=str(focus.uri) if focus else None,
        group_uri=str(origin.uri) if is_group else None,
        group_name=origin.name or None if is_group else None,
        session_type=kind or SessionType.NONE,
        manual_answer_override=override,  # RFC 5373
    )
