"""What every kind of SIP session shares: the way to the server, and the call that goes by it."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

from ...errors import CallRejected, InvalidArgument, NetworkError, NotConnected, PocError
from ...model import State
from ...net.route import RouteWatch
from ...session.media_call import MediaCall
from ..stack.dialog import Dialog
from ..stack.fields import URI
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from . import control, probing
from .account import Account
from .upkeep import Upkeep
from .uplink import Uplink

PROBE_SECONDS = 1.5


class Client:
    """A `Way` for the supervisor, and the signalling behind a session."""

    waits_for_calls = False

    def __init__(self, account: Account, endpoint: MediaCall, *, registers: bool | None) -> None:
        self.account, self.endpoint = account, endpoint
        self.agent = control.new_agent(account, self._on_request)
        self.uplink = Uplink(account, self.agent, registers=registers, waits=self.waits_for_calls)
        self.upkeep = Upkeep(self.uplink)
        self.control = control.ControlPlane(self.uplink, self.upkeep, endpoint.driver)
        self.route = RouteWatch()
        self.dialog: Dialog | None = None
        self._dialling: asyncio.Task[None] | None = None

    @property
    def _is_reconnecting(self) -> bool:
        return self.endpoint.session.state is State.RECONNECTING

    async def establish(self, patience: float | None) -> None:
        endpoint, uplink = self.endpoint, self.uplink
        await self.give_up_dead_call()
        if self.dialog and self.route.local:
            # The media goes first: the server follows it without waiting for the signalling.
            await endpoint.move(self.route.local)
        async with self._step(patience):
            await uplink.connect()
        self.route.aim(uplink.flow.remote)
        await endpoint.move(uplink.flow.local[0])
        async with self._step(patience):
            await uplink.register()
        if self.dialog:
            await self._carry_over(self.dialog, patience)
            await self.give_up_dead_call()
        if self.dialog is None:
            endpoint.require_srtp(uplink.flow.secure)
            await self.begin(patience)

    async def is_alive(self) -> bool:
        self.upkeep.check()
        if self.dialog:
            return await self.endpoint.driver.confirm()
        flow = self.uplink.flow
        return await probing.ask(self.account, self.agent, flow, PROBE_SECONDS) is not None

    async def wait_broken(self) -> None:
        raise NotImplementedError

    async def begin(self, patience: float | None) -> None:
        """We are registered, and have no call."""
        raise NotImplementedError

    async def give_up_dead_call(self) -> None:
        """Leave `dialog` set only if there is a call worth carrying over to a new flow."""
        raise NotImplementedError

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
        if dialling.cancelled() and self._is_reconnecting:
            raise NetworkError("The server was lost before the call was answered. Try again.")
        if dialling.cancelled():
            raise CallRejected("The call was hung up before it was answered.", 487)
        dialling.result()

    async def hang_up(self) -> None:
        await self.stop_dialling()
        self.endpoint.session.refuse()
        self.endpoint.session.release(discard=True)
        await self.leave_call()

    async def alert(self, user: str, text: str) -> None:
        if self._is_reconnecting or self.endpoint.driver.core.closed:
            raise NotConnected("The session has no server now. Wait until it has joined.")
        await self.control.alert(user, text)

    def settings_changed(self) -> None:
        self.control.settings_changed()

    async def place_call(self, uris: Sequence[URI]) -> None:
        raise NotImplementedError

    async def leave_call(self) -> None:
        raise NotImplementedError

    async def stop_dialling(self) -> None:
        dialling, self._dialling = self._dialling, None
        if dialling and dialling.cancel():
            await asyncio.wait([dialling])

    async def close(self) -> None:
        self.agent.finish_later(self.control.withdraw())
        await self.agent.close()

    def on_invite(self, transaction: ServerTransaction) -> None:
        raise Refusal(486)

    async def _carry_over(self, dialog: Dialog, patience: float | None) -> None:
        try:
            async with self._step(patience):
                await self.uplink.carry_over(dialog)
        except PocError as error:
            if isinstance(error, NetworkError) and not dialog.ended.is_set():
                raise
            dialog.hang_up(408)

    @contextlib.asynccontextmanager
    async def _step(self, patience: float | None) -> AsyncIterator[asyncio.Timeout]:
        try:
            async with asyncio.timeout(patience) as limit:
                yield limit
        except TimeoutError:
            raise NetworkError(
                f"No SIP server answers at {self.account.server}. "
                "Check the address and the network."
            ) from None

    def _on_request(self, transaction: ServerTransaction) -> None:
        if not self.uplink.admits(transaction):
            raise Refusal(403)
        if transaction.request.method == "INVITE":
            self.on_invite(transaction)
        elif not self.control.receive(transaction):
            raise self.agent.misplaced(transaction.request)
