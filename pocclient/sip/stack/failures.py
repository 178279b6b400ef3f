"""Failure responses, as errors that say what to do."""

import re

from ...errors import AuthenticationError, CallRejected, NegotiationError, NetworkError, PocError
from ...model import printable
from . import digest
from .message import Response

_MEANINGS = {
    301: "{target} has moved to an address that cannot be used. Ask for the new one.",
    302: "{target} is redirected to an address that cannot be used. Try again later.",
    403: "You are not a member of {target}, or may not call it. Ask whoever runs the server.",
    404: "The server knows no group or user {target}. Check the name.",
    480: "{target} cannot be reached now. Try again later.",
    486: "{target} is busy. Try again later.",
    603: "{target} declined the call. Try again later.",
}


def is_passing(code: int) -> bool:
    """Whether the failure is the server's or a proxy's own trouble. 477 is Kamailio's."""
    return code in (408, 430, 477, 478) or (code // 100 == 5 and code not in (501, 505, 513))


def error_for(response: Response, target: object, user: str, has_password: bool) -> PocError:
    code = response.code
    warning = re.search(r'"(.*)"', response.headers.get("Warning") or "")
    said = f" (SIP {code}: {printable(warning[1] if warning else response.phrase)[:200]})"
    if code in (401, 407):
        if not digest.challenges_in(response):
            return AuthenticationError(
                "The server wants a kind of authentication that we lack. "
                "Have it offer digest with MD5 or SHA-256."
            )
        if has_password:
            return AuthenticationError(
                f"The user name {user!r} or its password is wrong. Check both."
            )
        return AuthenticationError(
            f"The server wants a password for {user}. "
            "Give one; `poc` takes POC_PASSWORD or --password-file."
        )
    if code in (488, 606):
        return NegotiationError(
            f"There is no common codec or encryption with {target}. Choose another codec.{said}"
        )
    if is_passing(code):
        return NetworkError(f"The server could not serve {target}. Try again later.{said}")
    meaning = _MEANINGS.get(code, "The request to {target} was rejected. See the server's log.")
    return CallRejected(meaning.format(target=target) + said, code)
