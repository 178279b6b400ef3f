"""A client's binding at its registrar."""

import asyncio
import contextlib
import itertools
import math

from ...errors import CallRejected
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
    """One that `yields` does not bind while the user has only other bindings.

    Many registrars keep few bindings, or one, and would drop that on which the user takes calls.
    """

    def __init__(self, account: Account, sip: Agent, *, yields: bool) -> None:
        self.refresh_at = math.inf
        self.is_rejected = False
        """The registrar has said that it dropped us, and has not taken us again since."""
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
        response = await self._query(flow) if self._yields else None
        listed = _bindings(response) if response else []
        if response and listed and not any(self._is_ours(each, ours) for each in listed):
            self._bound = None
        else:
            response = await self._bind(flow, ours)
            seconds = _granted(response, ours)
        self.service_route = [str(each) for each in syntax.addresses_in(response, "Service-Route")]
        self.identities = [each.uri for each in syntax.addresses_in(response, "P-Associated-URI")]
        self.is_rejected = False
        self.refresh_at = asyncio.get_running_loop().time() + max(1, seconds / 2)
        return response

    async def withdraw(self, flow: Flow) -> None:
        bound, self._bound, self.refresh_at = self._bound, None, math.inf
        if bound:
            await self._send(flow, [bound], 0)

    async def _query(self, flow: Flow) -> Response | None:
        with contextlib.suppress(CallRejected):
            return await self._send(flow, [], None)
        return None

    async def _bind(self, flow: Flow, ours: Address) -> Response:
        response = await self._send(flow, [ours], REGISTER_SECONDS)
        own = [each for each in _bindings(response) if self._is_ours(each, ours)]
        left_behind = [Address(each.uri) for each in own if not _same_place(each, ours)]
        self._bound = ours
        # If it lists only another address, it has rewritten ours, as proxies do for NAT.
        if 0 < len(left_behind) < len(own):
            await self._send(flow, left_behind, 0)
        return response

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
