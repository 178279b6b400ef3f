"""Sessions that live as long as one INVITE's call, and call again when that breaks."""

import asyncio
import contextlib
from collections.abc import Sequence

from ...errors import CallRejected, InvalidArgument, NetworkError, NotConnected, PocError
from ...model import NEVER
from ...net import addresses
from ...net.waiting import first_of
from ..poc.names import TAKEN_OVER
from ..stack import syntax
from ..stack.dialog import Dialog
from ..stack.fields import URI
from ..stack.message import Response
from .client import Client

BYE_SECONDS = 0.5
"""A server that ends a call may stop its media this long before its BYE arrives."""
RESCUE_SECONDS = 30.0
"""How long we try to save a call between users, which cannot simply be made again."""
STRAY_SECONDS = 40.0
"""An INVITE that we gave up on may still arrive, and take the place of our next call."""
_CALLS_BETWEEN_USERS = ("1-1", "adhoc")


class StandingCall(Client):
    recipients: Sequence[URI] = ()
    _rescue_until = NEVER
    _stray_until = -NEVER
    _is_slow = False
    _abandoned: Dialog | None = None

    @property
    def target(self) -> URI:
        return self.account.target

    async def begin(self, patience: float | None) -> None:
        driver = self.endpoint.driver
        driver.core.membership.needs_proof = True
        if self._abandoned:
            self.agent.spawn(self._say_goodbye_again(self._abandoned))
        dialog = self.dialog = await self._invite(patience)
        await first_of(driver.answers(driver.settings.timers.join), dialog.ended.wait())
        if not self.endpoint.is_up:
            where = addresses.format_address(driver.link.remote or self.uplink.flow.remote)
            if dialog.ended.is_set():
                await self.give_up_dead_call()
            self._drop(dialog)
            raise NetworkError(
                f"The call was accepted, but no media comes from {where}. "
                "Let UDP through any firewall, and give a server behind NAT --public-host."
            )

    async def wait_broken(self) -> None:
        dialog, endpoint = self.dialog, self.endpoint
        assert dialog is not None
        self._rescue_until = NEVER
        await first_of(self.upkeep.maintain(), dialog.ended.wait(), endpoint.wait_lost())
        if not dialog.ended.is_set() and not await endpoint.driver.confirm():
            await first_of(dialog.ended.wait(), asyncio.sleep(BYE_SECONDS))
        await self.give_up_dead_call()

    async def give_up_dead_call(self) -> None:
        dialog, endpoint, now = self.dialog, self.endpoint, self.endpoint.driver.now()
        if dialog is None:
            return
        kind = dialog.target.parameters.get("session")  # A proxy may hide it.
        is_between_users = kind in _CALLS_BETWEEN_USERS or bool(self.recipients)
        if is_between_users:
            self._rescue_until = min(self._rescue_until, now + RESCUE_SECONDS)
        has_hope = endpoint.is_up or (is_between_users and now < self._rescue_until)
        if has_hope and not dialog.ended.is_set():
            return
        is_our_own_doing = dialog.reason == TAKEN_OVER and now < self._stray_until
        if dialog.ended.is_set() and not (dialog.broken or is_our_own_doing):
            endpoint.driver.close(_why_ended(dialog))
        elif is_between_users:
            # Coming back to it would ring them again.
            endpoint.driver.close(NetworkError("The call was lost. Check the network; call again."))
        self._drop(dialog)
        await self.stop_dialling()
        if endpoint.driver.core.closed:
            raise NotConnected("The call ended before its media began. Call again.")

    async def _invite(self, patience: float | None) -> Dialog:
        def note_progress(response: Response) -> None:
            self._is_slow = True
            if response.code > 100 and not limit.expired():
                limit.reschedule(None)  # It rings.

        # A server that was still trying when we last gave up gets longer.
        patience = patience and patience * (3 if self._is_slow else 1)
        self._is_slow = False
        async with self._step(patience) as limit:
            call = self.control.call(self.target, self.endpoint, self.recipients, note_progress)
            try:
                dialog = await call
            except PocError:
                self._is_slow = False
                raise
            except asyncio.CancelledError:
                self._stray_until = self.endpoint.driver.now() + STRAY_SECONDS
                raise
        self._is_slow = False
        return dialog

    def _drop(self, dialog: Dialog) -> None:
        self.dialog = None
        if not dialog.ended.is_set():
            self._abandoned = dialog
            dialog.hang_up(408)
        self.endpoint.suspend()

    async def _say_goodbye_again(self, dialog: Dialog) -> None:
        """The first BYE went by a dead flow. While the old call stands, it holds our SSRC."""
        dialog.flow = self.uplink.flow
        with contextlib.suppress(PocError):
            await dialog.send("BYE", [("Reason", "SIP;cause=408")])
            if self._abandoned is dialog:
                self._abandoned = None


class SingleCall(StandingCall):
    """sip:GROUP@HOST, sip:USER@HOST or a list of invitations: the session is that call."""

    async def dial(self, targets: Sequence[str]) -> None:
        raise InvalidArgument("This session is one call. Connect to sip:HOST to make several.")

    async def leave_call(self) -> None:
        self.endpoint.close()
        if self.dialog:
            self.dialog.hang_up()


def _why_ended(dialog: Dialog) -> PocError | None:
    """None if somebody simply hung up."""
    if dialog.cause is None or dialog.cause < 300:
        return None
    why = dialog.reason.rstrip(".") or syntax.PHRASES.get(dialog.cause, "no reason given")
    return CallRejected(
        f"The server ended the call: {why} (SIP {dialog.cause}). Ask whoever runs it.", dialog.cause
    )
