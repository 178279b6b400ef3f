"""The client's half of the PoC control plane: what makes its SIP calls push-to-talk sessions."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from ...errors import InvalidArgument
from ...model import Call
from ...net.waiting import first_of
from ...session.driver import Driver
from ...session.media_call import MediaCall
from ...tbcp import AckReason
from ..poc import answering
from ..poc.names import ACCEPT_CONTACT, FACTORY, PRODUCT
from ..poc.settings import PocSettings
from ..stack import bodies, digest, syntax
from ..stack.agent import Agent
from ..stack.conversation import in_kind
from ..stack.dialog import Dialog, negotiate
from ..stack.fields import URI
from ..stack.message import Response
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from . import incoming
from .account import Account
from .incoming import MAX_ALERT
from .participants import Participants
from .publishing import Publisher
from .upkeep import Upkeep
from .uplink import Uplink

logger = logging.getLogger(__name__)

MAX_STREAMED_MESSAGE = 1 << 18
"""Enough for the list of a large group."""


def new_agent(account: Account, on_request: Callable[[ServerTransaction], None]) -> Agent:
    agent = Agent(
        on_request,
        digest.Credentials(account.user.user or "", account.password),
        keeps_to_flow=account.proxy is not None,
        product=PRODUCT,
        extensions=("answermode", "pref"),
        methods=("MESSAGE",),
    )
    agent.privacy = [("Privacy", "id")] if account.private else []
    agent.transports.max_message = MAX_STREAMED_MESSAGE
    return agent


class ControlPlane:
    """Make it before the uplink first registers."""

    def __init__(self, uplink: Uplink, upkeep: Upkeep, driver: Driver) -> None:
        self._upkeep = upkeep
        self._uplink, self._agent, self._driver = uplink, uplink.agent, driver
        self._publisher = Publisher(uplink, self._settings)
        self._renewed = asyncio.Event()
        self._is_pre_established = driver.settings.standby and not uplink.waits
        uplink.on_renewed = self._on_renewed
        if driver.settings.standby:
            self._agent.spawn(self._publisher.run())
        if self._is_pre_established:
            self._agent.spawn(self._follow_connects())

    async def call(
        self,
        target: URI,
        endpoint: MediaCall,
        recipients: Sequence[URI] = (),
        on_progress: Callable[[Response], None] | None = None,
    ) -> Dialog:
        if target.user is None:
            target = replace(target, user=FACTORY)
        if recipients:
            kind = "1-1" if len(recipients) == 1 else "adhoc"
            target = replace(target, parameters=target.parameters.replace(session=kind))
        negotiator = endpoint.media.negotiator
        negotiator.asks_for_floor = self._driver.core.standby.pressed and self._uplink.waits
        try:
            headers = [ACCEPT_CONTACT]
            dialog = await self._uplink.invite(target, endpoint, headers, recipients, on_progress)
        finally:
            negotiator.asks_for_floor = False
        if dialog.answer and answering.is_unconfirmed(dialog.answer):
            self._agent.spawn(_tell_if_unanswered(dialog))
        focus = syntax.contact_of(dialog.answer) if dialog.answer else None
        if focus and "isfocus" in focus.parameters and not self._is_pre_established:
            self._agent.spawn(first_of(self._follow(focus.uri), dialog.ended.wait()))
        return dialog

    def describe(self, dialog: Dialog, invited: Sequence[URI]) -> Call:
        """The call that `call` made."""
        assert dialog.answer is not None
        return incoming.describe_answer(dialog.answer, tuple(map(str, invited)))

    async def take_call(self, transaction: ServerTransaction, endpoint: MediaCall) -> Dialog:
        """Ring, and answer as the caller, the session's policy and its user say."""
        request, standby = transaction.request, self._driver.core.standby
        if bodies.offer_in(request) is None:
            raise Refusal(488, "An offer is needed")
        trusted = self._uplink.is_from_server(transaction)
        mode = answering.mode_of(request, privileged=trusted)
        answer = negotiate(endpoint, request)
        transaction.flow.prove("")
        transaction.respond(180, [("Contact", in_kind(self._uplink.contact, request))])
        demand = standby.demand = None
        if mode and mode.required:
            demand = standby.demand = "auto" if mode.automatic else "manual"
        reason = await endpoint.ring(incoming.describe_invite(request, trusted=trusted))
        if reason == AckReason.BUSY:
            raise Refusal(486, "Do not disturb" if standby.do_not_disturb else "")
        if reason != AckReason.ACCEPTED:
            raise Refusal(403, "No automatic answer") if demand == "auto" else Refusal(603)
        dialog = self._agent.accept(transaction, endpoint, answer, self._uplink.contact)
        focus = syntax.contact_of(request)
        if focus and "isfocus" in focus.parameters:
            self._agent.spawn(first_of(self._follow(focus.uri), dialog.ended.wait()))
        return dialog

    def receive(self, transaction: ServerTransaction) -> bool:
        """Take a request outside any dialog, if it is an alert or about our registration."""
        request = transaction.request
        if request.method == "NOTIFY" and syntax.word_of(request, "Event")[0] == "reg":
            transaction.respond(200)
            reason = syntax.word_of(request, "Subscription-State")[1].get("reason")
            self._upkeep.doubt_registration(rejected=reason != "deactivated")
            return True
        if request.method != "MESSAGE":
            return False
        text = incoming.alert_text(request)
        sender = incoming.sender_of(request, trusted=self._uplink.is_from_server(transaction))
        transaction.respond(200)
        self._driver.core.standby.alerted(sender, text)
        self._driver.update()
        return True

    async def alert(self, user: str, text: str) -> None:
        if not isinstance(text, str) or len(text) > MAX_ALERT:
            raise InvalidArgument(f"An alert takes text of up to {MAX_ALERT} characters.")
        (target,) = self._uplink.account.addresses([user])
        if not target.user:
            raise InvalidArgument("Nobody was named. Give the user to alert.")
        headers = [ACCEPT_CONTACT, *self._agent.privacy]
        headers += [("Content-Type", "text/plain;charset=UTF-8")] if text else []
        sending = self._uplink.request("MESSAGE", target, headers, text.encode(errors="replace"))
        response = await self._uplink.unless_refused(sending)
        if response.code >= 300:
            raise self._agent.error_for(response, syntax.bare(target))

    def settings_changed(self) -> None:
        self._publisher.publish_soon()

    async def withdraw(self) -> None:
        """Take back our settings and our registration."""
        await asyncio.gather(self._publisher.withdraw(), self._uplink.unregister())

    def _settings(self) -> PocSettings:
        standby = self._driver.core.standby
        return PocSettings(
            str(self._uplink.instance.id),
            automatic=standby.policy == "accept",
            bars_sessions=standby.do_not_disturb,
        )

    def _on_renewed(self) -> None:
        self._publisher.publish_soon()
        self._renewed.set()

    async def _follow(self, focus: URI) -> None:
        async def list_members() -> None:
            await Participants(self._uplink, self._driver, focus).run()
            await self._renewed.wait()

        while True:
            self._renewed.clear()
            await first_of(list_members(), self._renewed.wait())

    async def _follow_connects(self) -> None:
        """On a pre-established session, calls come and go with no SIP."""
        driver, standby = self._driver, self._driver.core.standby

        async def until(condition: Callable[[], bool]) -> None:
            await driver.when(lambda: condition() or driver.core.closed)

        while not driver.core.closed:
            await until(lambda: standby.connected)
            call = standby.call

            def is_over(call: Call | None = call) -> bool:
                return standby.call is not call or call is None

            with contextlib.suppress(InvalidArgument):
                focus = syntax.parse_uri((call and call.session_uri) or "")
                await first_of(self._follow(focus), until(is_over))
            await until(is_over)


async def _tell_if_unanswered(dialog: Dialog) -> None:
    """The server let us talk before the callee was there (RFC 4964)."""
    await dialog.ended.wait()
    if dialog.cause in (480, 486, 603):
        why = dialog.reason or syntax.PHRASES[dialog.cause]
        logger.warning("Nobody took the call, so what was said was not heard: %s", why)
