"""Who is asking: by password, by a trusted proxy's word, or on an open server by their own."""

import asyncio
from dataclasses import replace

from ...model import Address, Talker
from ...net.addresses import format_address
from ...server import JournalEntry, journal
from ..poc import identity
from ..stack import syntax
from ..stack.fields import plain_host
from ..stack.message import Request
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from ..stack.verifier import Verifier, WrongPassword
from .rules import Party, Rules
from .throttle import MAX_NAME, MAX_WAIT, Throttle


class Gate:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._own_verifier = Verifier(rules.domain, rules.secret)
        self._throttle = Throttle()
        self._now = asyncio.get_running_loop().time

    def delay(self, request: Request, source: Address) -> float:
        """Seconds that must pass before `identify`, because of earlier wrong passwords."""
        user = self._verifier.claimed_user(request)
        seconds = 0.0 if user is None else self._throttle.wait(source, user, self._now())
        if seconds is None:
            raise Refusal(503, "Too many wrong passwords", [("Retry-After", f"{MAX_WAIT:.0f}")])
        return seconds

    def identify(self, transaction: ServerTransaction, source: Address) -> Party:
        request, flow, rules = transaction.request, transaction.flow, self._rules
        if rules.directory is None:
            party = _as_claimed(request)
        else:
            party = rules.party(self._asserted(transaction) or self._proven(request, source))
        flow.prove("" if rules.trusts(flow) else party.user)
        return replace(party, talker=replace(party.talker, anonymous=syntax.wants_privacy(request)))

    @property
    def _verifier(self) -> Verifier:
        self._own_verifier.realm = self._rules.domain
        return self._own_verifier

    def _asserted(self, transaction: ServerTransaction) -> str | None:
        rules = self._rules
        who = identity.asserted_in(transaction.request) if rules.trusts(transaction.flow) else None
        if who is None or plain_host(who.uri.host) != plain_host(rules.domain):
            return None
        if rules.secret(who.uri.user or "") is None:
            raise Refusal(403, "No such user")
        return who.uri.user

    def _proven(self, request: Request, source: Address) -> str:
        # Many phones read only the first challenge, and some fail on any that is not MD5.
        is_poc = request.headers.get("User-Agent", "PoC-client").startswith("PoC-client")
        algorithms = ("MD5", "SHA-256") if is_poc else ("MD5",)
        try:
            user = self._verifier.identify(request, source[0], self._now(), algorithms)
        except WrongPassword as wrong:
            self._throttle.failed(source, wrong.user, self._now())
            group = request.uri.user if self._rules.group(request.uri.user or "") else None
            where = format_address(source)
            journal.write(JournalEntry("login_failed", group, wrong.user[:MAX_NAME], None, where))
            raise
        self._throttle.succeeded(source, user)
        return user


def _as_claimed(request: Request) -> Party:
    claimed = request.from_address
    if not claimed.uri.host:
        raise Refusal(403, "From must be a SIP address")
    return Party(
        claimed.uri.user or "", Talker(str(syntax.bare(claimed.uri)), claimed.name or None)
    )
