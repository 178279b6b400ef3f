"""The Connect that invites a member on standby to a call."""

import itertools
from random import Random

from .. import tbcp
from ..model import ANONYMOUS_URI, Call, Talker

MAX_INVITED_BYTES = 600


def new_session_uri(random: Random) -> str:
    return f"sip:call-{random.getrandbits(48):012x}@pocclient.invalid"


def connect_for(call: Call, ssrc: int) -> tbcp.Connect:
    sizes = itertools.accumulate(2 + len(uri.encode()) for uri in call.invited)
    inviter = call.inviter
    if inviter and inviter.anonymous:
        inviter = Talker(ANONYMOUS_URI)
    return tbcp.Connect(
        ssrc,
        inviter_uri=inviter.uri if inviter else None,
        inviter_name=inviter.name if inviter else None,
        session_uri=call.session_uri,
        group_name=call.group_name,
        group_uri=call.group_uri,
        invited=call.invited[: sum(size <= MAX_INVITED_BYTES for size in sizes)],
        session_type=call.session_type,
        manual_answer_override=call.manual_answer_override,
        dispatch=call.dispatch,
        dispatcher_role=call.dispatcher_role,
        subgroup=call.subgroup,
        participants=call.participants,
        restricted=call.restricted or None,
    )
