"""What every kind of SIP session shares, and the simplest kind: a single call."""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import replace

from ... import sdp
from ...errors import CallRejected, InvalidArgument, NetworkError, NotConnected, PocError
from ...model import State
from ...net import environment
from ...net.waiting import first_of
from ..poc.names import FACTORY
from ..stack import digest
from ..stack.agent import Agent
from ..stack.dialog import ALLOW, Dialog
from ..stack.fields import URI
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .account import Account
from .uplink import Uplink

logger = logging.getLogger(__name__)

MAX_BACK_OFF = 30.0
_CALLS_BETWEEN_USERS = ("1-1", "adhoc")


class Client:
    """Holds the uplink and the endpoint, and comes back after a loss."""

    endpoint: sdp.Endpoint

    def __init__(self, account: Account, *, registers: bool) -> None:
        credentials = digest.Credentials(account.user.user or "", account.password)
        self.account = account
        self.agent = Agent(self._on_request, credentials, keeps_to_flow=account.proxy is not None)
        self.uplink = Uplink(account, self.agent, registers=registers)
        self.agent.privacy = [("Privacy", "id")] if account.private else []
        self.dialog: Dialog | None = None
        self.supervising: asyncio.Task[None] | None = None
        self._dialling: asyncio.Task[None] | None = None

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
                except NetworkError as error:
                    logger.log(logging.WARNING if delay == 8 else logging.DEBUG, "%s", error)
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
        inviting = self.agent.invite(self.uplink.flow, target, self.endpoint, headers, recipients)
        self.dialog = await self.uplink.unless_refused(inviting)
        return self.dialog

    async def dial(self, targets: Sequence[str]) -> None:
        uris = self.account.addresses(targets)
        if not uris:
            raise InvalidArgument("Nobody was named. Give a group, or one or more users.")
        if self.endpoint.session.state is not State.STANDBY or self._dialling:
            raise NotConnected("The session is not on standby. Hang up, or wait for it.")
        dialling = self._dialling = asyncio.create_task(self.place_call(uris))
        try:
            await asyncio.wait([dialling])
        finally:
            await self.stop_dialling()
        if dialling.cancelled():
            raise CallRejected("The call was hung up before it was answered.", 487)
        dialling.result()

    async def hang_up(self) -> None:
        await self.stop_dialling()
        self.endpoint.session.refuse()
        self.endpoint.session.release(discard=True)
        await self.leave_call()

    async def place_call(self, uris: Sequence[URI]) -> None:
        raise NotImplementedError

    async def leave_call(self) -> None:
        raise NotImplementedError

    async def stop_dialling(self) -> None:
        dialling, self._dialling = self._dialling, None
        if dialling and dialling.cancel():
            await asyncio.wait([dialling])

    def on_invite(self, transaction: ServerTransaction) -> None:
        raise Refusal(486)

    def _on_request(self, transaction: ServerTransaction) -> None:
        # Only our server has checked who is calling.
        if transaction.flow.remote[0] != self.uplink.flow.remote[0]:
            raise Refusal(403)
        if transaction.request.method != "INVITE":
            raise Refusal(405, headers=[("Allow", ALLOW)])
        self.on_invite(transaction)


class SingleCall(Client):
    """sip:GROUP@HOST, sip:USER@HOST or a list of invitations: the session is that call."""

    recipients: Sequence[URI] = ()

    async def establish(self) -> None:
        await self.call(self.account.target, self.recipients)

    async def dial(self, targets: Sequence[str]) -> None:
        raise InvalidArgument("This session is one call. Connect to sip:HOST to make several.")

    async def leave_call(self) -> None:
        if self.supervising:
            self.supervising.cancel()
        self.endpoint.close()
        if self.dialog:
            self.dialog.hang_up()
