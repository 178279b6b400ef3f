"""Instant personal alerts: a MESSAGE (RFC 3428) that asks a user to call back."""

import asyncio
import contextlib
from collections import Counter

from ...errors import PocError
from ...model import ANONYMOUS_URI
from ..poc import identity
from ..poc.names import ACCEPT_CONTACT
from ..stack import syntax
from ..stack.agent import Agent
from ..stack.message import Request
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .devices import Device
from .locations import Locations
from .rules import Party, Rules

MAX_BYTES = 4096
MAX_UNDER_WAY = 16
"""For each sender."""
DELIVERY_SECONDS = 16.0
"""Half of the time that the sender waits."""


class Alerts:
    def __init__(self, agent: Agent, rules: Rules, locations: Locations) -> None:
        self._agent, self._rules, self._locations = agent, rules, locations
        self._under_way: Counter[str] = Counter()

    async def pass_on(self, sender: Party, device: Device, transaction: ServerTransaction) -> None:
        """Send it to the user's devices, and answer 200 as soon as one has it."""
        request = transaction.request
        _check_content(request)
        if self._under_way[sender.user] >= MAX_UNDER_WAY:
            raise Refusal(503, "Too many alerts at once")
        headers = self._headers(sender, request)
        deliveries = [
            self._agent.spawn(self._deliver(target, headers, request.body))
            for target in self._targets(request, device)
        ]
        codes = set()
        self._under_way[sender.user] += 1
        try:
            for delivery in asyncio.as_completed(deliveries):
                codes.add(code := await delivery)
                if code < 300:
                    transaction.respond(200)
        finally:
            self._under_way -= Counter([sender.user])
        raise Refusal(max(codes & {486, 603}, default=480))

    def _targets(self, request: Request, asker: Device) -> list[Device]:
        directory = self._rules.directory
        if directory and request.uri.user not in directory.users:
            raise Refusal(404, "No such user")
        if request.uri.scheme == "sips" and not asker.flow.secure:
            raise Refusal(488, "A sips: address needs TLS")
        places = self._locations.to_alert(request.uri, asker)
        # What came encrypted does not go on in the clear.
        places = [place for place in places if place.device.flow.secure or not asker.flow.secure]
        willing = [p.device for p in places if not (p.settings and p.settings.bars_alerts)]
        if not willing:
            raise Refusal(480, "The user takes no alerts" if places else "")
        return willing

    def _headers(self, sender: Party, request: Request) -> list[tuple[str, str]]:
        who = syntax.name_address(sender.talker.uri or "", sender.talker.name)
        if sender.talker.anonymous:
            headers = [("From", f"<{ANONYMOUS_URI}>"), ("Privacy", "id")]
        else:
            headers = [("From", who), (identity.HEADER, who)]
        headers += [("To", f"<{self._rules.uri(request.uri.user or '')}>"), ACCEPT_CONTACT]
        if request.body:
            headers += [("Content-Type", request.headers.get("Content-Type", "text/plain"))]
        return headers

    async def _deliver(self, device: Device, headers: list[tuple[str, str]], body: bytes) -> int:
        headers = [*device.route_headers, *headers]
        with contextlib.suppress(PocError, TimeoutError):
            async with asyncio.timeout(DELIVERY_SECONDS):
                sending = self._agent.request("MESSAGE", device.contact, device.flow, headers, body)
                return (await sending).code
        return 480


def _check_content(request: Request) -> None:
    if request.body and syntax.word_of(request, "Content-Type")[0] not in ("text/plain", ""):
        raise Refusal(415, headers=[("Accept", "text/plain")])
    if len(request.body) > MAX_BYTES:
        raise Refusal(413, f"An alert takes up to {MAX_BYTES} bytes")
