"""Registered and on standby, with an INVITE for each call, in or out."""

from collections.abc import Sequence

from ...errors import NotConnected
from ...model import State
from ...net.waiting import first_of
from ..stack.dialog import Dialog
from ..stack.fields import URI
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from .client import Client


class OnDemand(Client):
    waits_for_calls = True
    _busy = False

    async def begin(self, patience: float | None) -> None:
        self.endpoint.stand_by()

    async def wait_broken(self) -> None:
        await self.upkeep.maintain()
        await self.endpoint.driver.confirm()
        await self.give_up_dead_call()

    async def give_up_dead_call(self) -> None:
        if self.dialog is None or self.dialog.ended.is_set() or not self.endpoint.is_up:
            self.endpoint.suspend()
            self._end_call()
            await self.stop_dialling()

    async def place_call(self, uris: Sequence[URI]) -> None:
        if self._busy:
            raise NotConnected("Another call is being set up. Wait for it.")
        self._busy = True
        try:
            target, recipients = (self.account.server, uris) if len(uris) > 1 else (uris[0], ())
            dialog = self.dialog = await self.control.call(target, self.endpoint, recipients)
            with self.endpoint.dialling() as expect_our_call:
                expect_our_call()
                await self.endpoint.ring(self.control.describe(dialog, uris))
        except BaseException:
            self._rest()
            raise
        self.agent.spawn(self._see_out(dialog))

    async def leave_call(self) -> None:
        if self.dialog:
            self.dialog.hang_up()
        await self.endpoint.wait_for_call(False)

    def on_invite(self, transaction: ServerTransaction) -> None:
        if self._busy or self.endpoint.session.state is not State.STANDBY:
            raise Refusal(486)
        self.agent.handle(transaction, self._answer(transaction))

    async def _answer(self, transaction: ServerTransaction) -> None:
        if self._busy:
            raise Refusal(486)
        self._busy = True
        try:
            self.dialog = await self.control.take_call(transaction, self.endpoint)
        except BaseException:
            self._rest()
            raise
        await self._see_out(self.dialog)

    async def _see_out(self, dialog: Dialog) -> None:
        await first_of(dialog.ended.wait(), self.endpoint.wait_lost())
        if self.dialog is dialog:
            if dialog.broken or not dialog.ended.is_set():
                self.upkeep.check()  # It may be the server that is gone, and not just the call.
            self._rest()

    def _end_call(self) -> None:
        dialog, self.dialog = self.dialog, None
        if dialog:
            self._busy = False
            dialog.hang_up(408)

    def _rest(self) -> None:
        self._end_call()
        self._busy = False
        if self.endpoint.session.state is not State.RECONNECTING:
            self.endpoint.stand_by()
