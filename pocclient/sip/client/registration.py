"""A client's binding at its registrar."""

import asyncio
import itertools
import math

from ..stack import syntax
from ..stack.agent import Agent
from ..stack.conversation import as_sips
from ..stack.fields import URI, Address, plain_host
from ..stack.flow import Flow
from ..stack.message import Response
from .account import Account

REGISTER_SECONDS = 120
"""Short, so that a registrar that has lost its table soon knows us again."""


class Registration:
    """One that `yields` binds only while the user has no other binding.

    Many registrars keep few bindings, or one, and would drop that on which the user takes calls.
    """

    def __init__(self, account: Account, sip: Agent, *, yields: bool) -> None:
        self.refresh_at = math.inf
        self.service_route: list[str] = []
        """The proxies that our other requests must pass (RFC 3608)."""
        self.identities: list[URI] = []
        """Who the registrar says that we are (RFC 7315's P-Associated-URI)."""
        self.registrar: Flow | None = None
        """The way to whoever answered, which a redirect may have changed."""
        self._account, self._agent, self._yields = account, sip, yields
        self._call_id, self._tag = syntax.token(), syntax.token()
        self._sequence = itertools.count(1)
        self._bound: Address | None = None

    async def refresh(self, flow: Flow, contact: str) -> Response:
        ours = Address.parse(as_sips(contact) if self._account.target.scheme == "sips" else contact)
        seconds = REGISTER_SECONDS
        response = None
        if self._yields and self._bound is None:
            response = await self._send(flow, [], None)
        if response is None or all(self._is_ours(each, ours) for each in _bindings(response)):
            response = await self._send(flow, [ours], seconds)
            seconds = _granted(response, ours)
            left_behind = [
                Address(each.uri)
                for each in _bindings(response)
                if self._is_ours(each, ours) and not _same_place(each, ours)
            ]
            self._bound = ours
            # If it lists only another address, it has rewritten ours, as proxies do for NAT.
            if left_behind and any(_same_place(each, ours) for each in _bindings(response)):
                await self._send(flow, left_behind, 0)
        self.service_route = [str(each) for each in syntax.addresses_in(response, "Service-Route")]
        self.identities = [each.uri for each in syntax.addresses_in(response, "P-Associated-URI")]
        self.refresh_at = asyncio.get_running_loop().time() + max(1, seconds / 2)
        return response

    async def withdraw(self, flow: Flow) -> None:
        bound, self._bound, self.refresh_at = self._bound, None, math.inf
        if bound:
            await self._send(flow, [bound], 0)

    def _is_ours(self, binding: Address, ours: Address) -> bool:
        """It is this client's, perhaps from an earlier address or an earlier run."""
        if (instance := binding.parameters.get("+sip.instance")) is not None:
            return instance == ours.parameters.get("+sip.instance")
        return any(_same_place(binding, each) for each in (ours, self._bound) if each)

    async def _send(self, flow: Flow, contacts: list[Address], seconds: int | None) -> Response:
        account = self._account
        headers = [*account.headers(account.user), ("Call-ID", self._call_id)]
        headers += [("CSeq", f"{next(self._sequence)} REGISTER"), ("Supported", "path")]
        headers += [("Contact", str(each)) for each in contacts]
        headers += [] if seconds is None else [("Expires", str(seconds))]
        request = syntax.new_request("REGISTER", account.server, headers)
        request.headers.set("From", f"{request.headers['From']};tag={self._tag}")
        transaction = await self._agent.pursue(request, flow, self._sequence.__next__)
        response = await transaction.final()
        if response.code >= 300:
            raise self._agent.error_for(response, account.user)
        self.registrar = transaction.home
        return response


def _bindings(response: Response) -> list[Address]:
    listed = syntax.addresses_in(response, "Contact")
    return [each for each in listed if each.parameters.get("expires") != "0"]


def _same_place(a: Address, b: Address) -> bool:
    return (plain_host(a.uri.host), a.uri.port) == (plain_host(b.uri.host), b.uri.port)


def _granted(response: Response, ours: Address) -> int:
    seconds = syntax.number(response.headers.get("Expires"), REGISTER_SECONDS)
    instance = ours.parameters.get("+sip.instance")
    for binding in _bindings(response):
        if _same_place(binding, ours) or binding.parameters.get("+sip.instance", "") == instance:
            seconds = syntax.number(binding.parameters.get("expires"), seconds)
    return seconds
