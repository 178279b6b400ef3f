"""A PoC client over SIP. The address decides what kind of session it is."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

from sipmessage import URI

from .. import sdp
from ..errors import InvalidArgument, NetworkError, NotConnected, PocError
from ..model import Call, State
from ..net import environment
from ..session.options import Options, Settings
from ..session.session import Session
from . import bodies, digest, syntax
from .account import Account
from .agent import Agent
from .dialog import ALLOW, Dialog
from .incoming import take_call
from .syntax import FACTORY, Refusal
from .transactions import ServerTransaction
from .uplink import Uplink
from .waiting import first_of

logger = logging.getLogger(__name__)

MAX_BACK_OFF = 30.0
CONNECT_SECONDS = 5.0
_CALLS_BETWEEN_USERS = ("1-1", "adhoc")


class Client:
    """What the three kinds share: the uplink, the endpoint, and coming back after a loss."""

    endpoint: sdp.Endpoint

    def __init__(self, account: Account, *, registers: bool) -> None:
        credentials = digest.Credentials(account.user.user or "", account.password)
        self.account = account
        self.agent = Agent(self._on_request, credentials, keeps_to_flow=account.proxy is not None)
        self.uplink = Uplink(account, self.agent, registers=registers)
        self.dialog: Dialog | None = None

    async def establish(self) -> None:
        """Bring the session up, for the first time or again."""
        raise NotImplementedError

    async def wait_lost(self) -> bool:
        """Wait until the session is down, and return whether to bring it up again."""
        dialog = self.dialog
        assert dialog is not None
        await first_of(self.uplink.maintain(), dialog.ended.wait(), self.endpoint.wait_lost())
        if not dialog.ended.is_set():
            # A server that ends the call may stop its media a moment before its BYE arrives.
            await first_of(dialog.ended.wait(), asyncio.sleep(0.5))
        dialog.hang_up(408)
        # Coming back to a call between users would ring them again.
        return dialog.broken and dialog.target.parameters.get("session") not in _CALLS_BETWEEN_USERS

    async def supervise(self) -> None:
        random = environment.current.get().random
        while await self.wait_lost():
            self.endpoint.suspend()
            delay = 0.5
            while True:
                await asyncio.sleep(delay * random.uniform(0.5, 1))
                try:
                    await self.uplink.connect()
                    await self.uplink.register()
                    await self.establish()
                    break
                except NetworkError:
                    self.endpoint.suspend()
                    delay = min(MAX_BACK_OFF, 2 * delay)
                except PocError as error:
                    logger.error("Cannot rejoin: %s", error)
                    self.endpoint.close()
                    return
        self.endpoint.close()

    async def call(self, target: URI, recipients: Sequence[URI] = ()) -> Dialog:
        if target.user is None:
            target = replace(target, user=FACTORY)
        headers = [*self.account.headers(target), ("Contact", self.uplink.contact)]
        headers += [("Privacy", "id")] if self.account.private else []
        inviting = self.agent.invite(self.uplink.flow, target, self.endpoint, headers, recipients)
        self.dialog = await self.uplink.unless_refused(inviting)
        return self.dialog

    async def dial(self, targets: Sequence[str]) -> None:
        raise InvalidArgument("This session is one call. Connect to sip:HOST to make several.")

    async def hang_up(self) -> None:
        if self.dialog:
            self.endpoint.session.release(discard=True)
            self.dialog.hang_up()

    def on_invite(self, transaction: ServerTransaction) -> None:
        raise Refusal(486)

    def _on_request(self, transaction: ServerTransaction) -> None:
        # Only our server has checked who is calling.
        if transaction.flow.remote[0] != self.uplink.flow.remote[0]:
            raise Refusal(403)
        if transaction.request.method != "INVITE":
            raise Refusal(405, headers=[("Allow", ALLOW)])
        self.on_invite(transaction)

    def _parse_targets(self, targets: Sequence[str]) -> list[URI]:
        if not targets:
            raise InvalidArgument("Nobody was named. Give a group, or one or more users.")
        if self.endpoint.session.state is not State.STANDBY:
            raise NotConnected("The session is not on standby. Hang up, or wait for it.")
        return self.account.addresses(targets)


class SingleCall(Client):
    """sip:GROUP@HOST, sip:USER@HOST or a list of invitations: the session is that call."""

    recipients: Sequence[URI] = ()

    async def establish(self) -> None:
        await self.call(self.account.target, self.recipients)


class PreEstablished(Client):
    """With standby: one INVITE, after which calls come as Connect and are made by REFER."""

    async def establish(self) -> None:
        target = self.account.target
        if target.user is not None:
            target = replace(target, parameters=target.parameters.replace(standby=None))
        await self.call(target)

    async def dial(self, targets: Sequence[str]) -> None:
        first, *others = uris = self._parse_targets(targets)
        headers, body = [("Refer-To", f"<{first}>")], b""
        if others:
            headers, body = bodies.recipient_list(uris)
            headers += [("Refer-To", "<cid:list@pocclient>"), ("Content-ID", "<list@pocclient>")]
            headers += [("Require", "multiple-refer")]
        with self.endpoint._calling():
            await self._refer(", ".join(map(str, uris)), headers, body)
            await self._wait_for(in_call=True)

    async def hang_up(self) -> None:
        call = self.endpoint.session.call
        if call is not None:
            self.endpoint.session.release(discard=True)
            try:
                session = syntax.parse_uri(call.session_uri or "")
            except InvalidArgument:
                session = replace(self.account.server, user=FACTORY)
            await self._refer(session, [("Refer-To", f"<{session};method=BYE>")], b"")
            await self._wait_for(in_call=False)

    async def _refer(self, what: object, headers: list[tuple[str, str]], body: bytes) -> None:
        assert self.dialog is not None
        quiet = [("Refer-Sub", "false"), ("Supported", "norefersub")]
        response = await self.dialog.send("REFER", headers + quiet, body)
        if response.code >= 300:
            raise self.agent.error_for(response, what)

    async def _wait_for(self, *, in_call: bool) -> None:
        try:
            await asyncio.wait_for(self.endpoint._wait_for_call(in_call), CONNECT_SECONDS)
        except TimeoutError:
            raise NetworkError("The server agreed, but did not follow. Try again.") from None


class OnDemand(Client):
    """sip:HOST: registered and on standby, with an INVITE for each call, in or out."""

    _busy = False

    async def establish(self) -> None:
        self.endpoint.stand_by()

    async def wait_lost(self) -> bool:
        await self.uplink.maintain()
        if self.dialog:
            self.dialog.hang_up(408)
        return True

    async def dial(self, targets: Sequence[str]) -> None:
        first, *others = uris = self._parse_targets(targets)
        if self._busy:
            raise NotConnected("Another call is being set up. Wait for it.")
        self._busy = True
        try:
            server = self.account.server
            dialog = await (self.call(server, uris) if others else self.call(first))
            with self.endpoint._calling():
                await self.endpoint.ring(Call(invited=tuple(map(str, uris))))
        except BaseException:
            self._rest()
            raise
        self.agent.spawn(self._see_out(dialog))

    async def hang_up(self) -> None:
        await super().hang_up()
        await self.endpoint._wait_for_call(False)

    def on_invite(self, transaction: ServerTransaction) -> None:
        if self._busy or self.endpoint.session.state is not State.STANDBY:
            raise Refusal(486)
        self.agent.handle(transaction, self._answer(transaction))

    async def _answer(self, transaction: ServerTransaction) -> None:
        if self._busy:
            raise Refusal(486)
        self._busy = True
        try:
            self.dialog = await take_call(
                transaction, self.endpoint, self.agent, self.uplink.contact
            )
        except BaseException:
            self._rest()
            raise
        await self._see_out(self.dialog)

    async def _see_out(self, dialog: Dialog) -> None:
        await first_of(dialog.ended.wait(), self.endpoint.wait_lost())
        dialog.hang_up()
        self._rest()

    def _rest(self) -> None:
        self._busy = False
        if self.endpoint.session.state is not State.RECONNECTING:
            self.endpoint.stand_by()


def connect(
    account: Account, options: Options, *, invite: Sequence[str], register: bool | None
) -> AbstractAsyncContextManager[Session]:
    Settings.of(options)
    recipients = account.addresses([invite] if isinstance(invite, str) else invite)
    if options.get("standby"):
        if recipients:
            raise InvalidArgument("A standby session starts with no call. Use dial() to invite.")
        kind: type[Client] = PreEstablished
    else:
        kind = SingleCall if account.target.user or recipients else OnDemand
    if register is None:
        register = kind is OnDemand or account.password is not None
    options = options | {"user": str(account.user), "standby": kind is not SingleCall}
    return _session(kind, account, options, recipients, register)


@contextlib.asynccontextmanager
async def _session(
    kind: type[Client], account: Account, options: Options, recipients: list[URI], register: bool
) -> AsyncIterator[Session]:
    client = kind(account, registers=register)
    if isinstance(client, SingleCall):
        client.recipients = recipients
    try:
        await client.uplink.connect()
        host, srtp = client.uplink.flow.local[0], account.tls is not None
        async with sdp.endpoint(host, srtp=srtp, **options) as client.endpoint:
            session = client.endpoint.session
            session._signalling = client
            await client.uplink.register()
            await client.establish()
            supervising = client.agent.spawn(client.supervise())
            try:
                yield session
            finally:
                supervising.cancel()
    finally:
        client.agent.finish_later(client.uplink.unregister())
        await client.agent.close()
