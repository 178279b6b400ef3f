"""Takes each request that belongs to no dialog, and hands it to whoever deals with it."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any

from ...errors import PocError
from ..poc.names import SERVER_PRODUCT
from ..stack.agent import Agent
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .alerts import Alerts
from .calls import Calls
from .conferences import Conferences
from .devices import Device
from .focus import Focus
from .gate import Gate
from .locations import Locations
from .publications import Publications
from .registrar import SPARE_BINDINGS, Binding, Registrar
from .rules import Rules
from .succession import bury_calls_of

_METHODS = ("REGISTER", "PUBLISH", "SUBSCRIBE", "MESSAGE")


class Switchboard:
    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.agent = Agent(
            self._on_request,
            keeps_to_flow=True,
            product=SERVER_PRODUCT,
            extensions=("answermode", "pref", "path"),
            methods=(*_METHODS, "INFO"),
        )
        self.agent.is_own_proxy = rules.may_route_to
        self.focus = Focus(rules)
        self.registrar = Registrar(rules)
        self.publications = Publications(self.registrar)
        self.conferences = Conferences(self.agent, self.focus)
        locations = Locations(self.focus, self.registrar, self.publications)
        self._gate = Gate(rules)
        self._calls = Calls(self.agent, self.focus, locations)
        self._alerts = Alerts(self.agent, rules, locations)
        self.apply_policy()

    def apply_policy(self) -> None:
        self.focus.apply_policy()
        self.agent.transports.connections_per_user = (
            self.rules.policy.calls_per_user + SPARE_BINDINGS
        )

    def tell_unbound(self, binding: Binding, reason: str) -> None:
        """Our own client then registers again at once, and so learns how things stand."""
        device, who = binding.device, f"<{self.rules.uri(binding.party.user)}>"
        headers = [*device.route_headers, ("From", who), ("To", who), ("Event", "reg")]
        headers += [("Subscription-State", f"terminated;reason={reason}")]

        async def notify() -> None:
            with contextlib.suppress(PocError):
                await self.agent.request("NOTIFY", device.contact, device.flow, headers)

        if device.is_pocclient:
            self.agent.finish_later(notify())

    async def close(self) -> None:
        self.conferences.close()
        for binding in self.registrar.everybody():
            # A client with a connection of its own to us sees that close.
            if binding.waits and (
                binding.device.flow.via_proxy or not binding.device.flow.reliable
            ):
                self.tell_unbound(binding, "deactivated")
        try:
            await self.agent.close(fault=503)
        finally:
            self.focus.close()

    def _on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if request.method not in ("INVITE", *_METHODS):
            raise self.agent.misplaced(request)
        if request.headers.get("User-Agent") == SERVER_PRODUCT:
            raise Refusal(482)  # We asked a proxy for a user, and it asks us.
        device = Device.behind(transaction, trusted=self.rules.trusts(transaction.flow))
        if delay := self._gate.delay(request, device.source):
            self.agent.handle(transaction, self._serve_later(delay, transaction, device))
        elif rest := self._serve(transaction, device):
            self.agent.handle(transaction, rest)

    async def _serve_later(
        self, delay: float, transaction: ServerTransaction, device: Device
    ) -> None:
        await asyncio.sleep(delay)
        if rest := self._serve(transaction, device):
            await rest

    def _serve(
        self, transaction: ServerTransaction, device: Device
    ) -> Coroutine[Any, Any, None] | None:
        """Do what can be done at once, and return the rest."""
        request, party = transaction.request, self._gate.identify(transaction, device.source)
        match request.method:
            case "INVITE":
                return self._calls.answer(party, device, transaction)
            case "MESSAGE":
                return self._alerts.pass_on(party, device, transaction)
            case "SUBSCRIBE":
                self.conferences.subscribe(party, device, request.uri.user or "", transaction)
            case "PUBLISH":
                transaction.respond(200, self.publications.publish(party.user, device, request))
            case "REGISTER":
                has_restarted = self.registrar.has_restarted(party.user, device, request)
                transaction.respond(200, self.registrar.register(party, device, request))
                if has_restarted:
                    bury_calls_of(self.focus, party.user, device)
        return None
