"""Registered and on standby, with an INVITE for each call, in or out."""

from collections.abc import Sequence

from ...errors import NotConnected
from ...model import Call, State
from ...net.waiting import first_of
from ..stack.dialog import Dialog
from ..stack.fields import URI
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .client import Client
from .incoming import take_call


class OnDemand(Client):
    _busy = False

    async def establish(self) -> None:
        self.endpoint.stand_by()

    async def wait_lost(self) -> bool:
        await self.uplink.maintain()
        if self.dialog:
            self.dialog.hang_up(408)
        return True

    async def place_call(self, uris: Sequence[URI]) -> None:
        if self._busy:
            raise NotConnected("Another call is being set up. Wait for it.")
        self._busy = True
        try:
            server = self.account.server
            dialog = await (self.call(server, uris) if len(uris) > 1 else self.call(uris[0]))
            with self.endpoint._dialling() as expect_our_call:
                expect_our_call()
                await self.endpoint.ring(Call(invited=tuple(map(str, uris))))
        except BaseException:
            self._rest()
            raise
        self.agent.spawn(self._see_out(dialog))

    async def leave_call(self) -> None:
        if self.dialog:
            self.dialog.hang_up()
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
