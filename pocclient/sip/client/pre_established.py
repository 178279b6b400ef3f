"""One INVITE, after which calls come as Connect and are made by REFER."""

import asyncio
import contextlib
from collections.abc import Awaitable, Sequence
from dataclasses import replace

from ...errors import InvalidArgument, NetworkError, PocError
from ...net.waiting import first_of
from ..poc.names import FACTORY
from ..stack import bodies, syntax
from ..stack.agent import PARTING_SECONDS
from ..stack.fields import URI
from ..stack.message import Request, Response
from .standing_call import StandingCall

CONNECT_SECONDS = 5.0
RING_SECONDS = 60.0


class PreEstablished(StandingCall):
    @property
    def target(self) -> URI:
        target = self.account.target
        if target.user is None:
            return target
        return replace(target, parameters=target.parameters.replace(standby=None))

    async def place_call(self, uris: Sequence[URI]) -> None:
        headers, body = [("Refer-To", f"<{uris[0]}>")], b""
        if len(uris) > 1:
            headers, body = bodies.recipient_list(uris)
            headers += [("Refer-To", "<cid:list@pocclient>"), ("Content-ID", "<list@pocclient>")]
            headers += [("Require", "multiple-refer")]
        called = ", ".join(map(str, uris))
        failures = self._watch_notifications()

        async def fail() -> None:
            raise self.agent.error_for(await failures.get(), called)

        with self.endpoint.dialling() as expect_our_call:
            try:
                await self._refer(called, headers, body)
                expect_our_call()
                await _within(RING_SECONDS, first_of(self.endpoint.wait_for_call(True), fail()))
            except asyncio.CancelledError:
                with contextlib.suppress(PocError, TimeoutError):
                    await asyncio.wait_for(self._refer_bye(), PARTING_SECONDS)
                raise

    async def leave_call(self) -> None:
        if self.endpoint.session.call is not None:
            await self._refer_bye()
            await _within(CONNECT_SECONDS, self.endpoint.wait_for_call(False))

    def _watch_notifications(self) -> asyncio.Queue[Response]:
        """Collect the failure that a NOTIFY reports for the next REFER."""
        dialog = self.dialog
        assert dialog is not None
        failures: asyncio.Queue[Response] = asyncio.Queue(1)
        first = dialog.sequence + 1

        def on_notify(request: Request) -> None:
            code = syntax.number(request.body[8:11].decode(errors="replace"), 0)
            about = syntax.number((request.headers.get("Event") or "").partition("id=")[2], first)
            if code >= 300 and about >= first and failures.empty():
                failures.put_nowait(Response(code, syntax.PHRASES.get(code, "")))

        dialog.on_notify = on_notify
        return failures

    async def _refer_bye(self) -> None:
        call = self.endpoint.session.call
        try:
            session = syntax.parse_uri((call and call.session_uri) or "")
        except InvalidArgument:
            session = replace(self.account.server, user=FACTORY)
        headers = [("Refer-To", f"<{session};method=BYE>"), ("Refer-Sub", "false")]
        await self._refer(session, [*headers, ("Supported", "norefersub")], b"")

    async def _refer(self, what: object, headers: list[tuple[str, str]], body: bytes) -> None:
        assert self.dialog is not None
        response = await self.dialog.send("REFER", headers, body)
        if response.code >= 300:
            raise self.agent.error_for(response, what)


async def _within(seconds: float, result: Awaitable[None]) -> None:
    try:
        await asyncio.wait_for(result, seconds)
    except TimeoutError:
        raise NetworkError("The server agreed, but did not follow. Try again.") from None
