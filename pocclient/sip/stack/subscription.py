"""Both ends of a subscription to events (RFC 6665)."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ...errors import PocError
from . import failures, syntax
from .conversation import Conversation
from .message import Request, Response
from .syntax import Refusal
from .transactions import ServerTransaction

SUBSCRIPTION_SECONDS = 3600
FIRST_RETRY_SECONDS, MAX_RETRY_SECONDS = 1.0, 30.0


@dataclass(eq=False, kw_only=True)
class Notifier(Conversation):
    """Tells one subscriber the state, and then each change, with one NOTIFY under way at most."""

    event: str
    call: Conversation | None = None
    """The call whose dialog it shares, as older handsets ask for (RFC 5057)."""
    render: Callable[[bool], tuple[str, bytes]] = lambda full: ("", b"")
    """Gives the content type and body: the full state, or what has changed since the last."""
    _wake: asyncio.Event = field(default_factory=asyncio.Event)
    _expires_at: float = 0.0
    _owes_full: bool = True
    _reason: str | None = None

    def changed(self) -> None:
        self._wake.set()

    def terminate(self, reason: str) -> None:
        """End it with a last NOTIFY, which tells nothing more of the state."""
        self._reason = self._reason or reason
        self._wake.set()

    def receive(self, transaction: ServerTransaction) -> None:
        super().receive(transaction)
        request = transaction.request
        if request.method != "SUBSCRIBE" or self._reason:
            raise Refusal(481)
        asked = syntax.number(request.headers.get("Expires"), SUBSCRIPTION_SECONDS)
        seconds = min(asked, SUBSCRIPTION_SECONDS)
        self._expires_at = asyncio.get_running_loop().time() + seconds
        self._owes_full = True
        self.retarget(request)
        self.follow(transaction.flow)
        transaction.respond(200, [("Contact", self.contact), ("Expires", str(seconds))])
        self._wake.set()

    async def run(self) -> None:
        pause = FIRST_RETRY_SECONDS
        try:
            while (code := await self._notify_next()) is not None:
                if code < 300:
                    pause = FIRST_RETRY_SECONDS
                elif failures.is_passing(code) and code != 408:
                    # A proxy is in trouble. The subscriber knows of nothing, and would not ask.
                    await asyncio.sleep(pause)
                    pause, self._owes_full = min(2 * pause, MAX_RETRY_SECONDS), True
                    self.changed()
                else:
                    break
        except PocError:
            pass
        finally:
            self.forget()
            self.ended.set()

    async def _notify_next(self) -> int | None:
        """Return the code of the answer, or None if that was the last NOTIFY."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(self._expires_at):
                await self._wake.wait()
        left = self._expires_at - asyncio.get_running_loop().time() if self._wake.is_set() else 0
        self._wake.clear()
        kind, body = ("", b"") if self._reason else self.render(self._owes_full or left <= 0)
        self._owes_full = False
        reason = self._reason = self._reason or (None if left > 0 else "timeout")
        state = f"terminated;reason={reason}" if reason else f"active;expires={math.ceil(left)}"
        headers = [("Event", self.event), ("Subscription-State", state)]
        headers += [("Content-Type", kind)] if body else []
        response = await (self.call or self).send("NOTIFY", headers, body)
        return None if reason else response.code


@dataclass(eq=False, kw_only=True)
class Subscriber(Conversation):
    """Its first NOTIFY may come before the answer to its SUBSCRIBE; either begins the dialog."""

    terms: list[tuple[str, str]]
    """Event and Accept."""
    on_notify: Callable[[Request], None]
    reason: str | None = None
    """Why the notifier ended it, if it did."""
    _begun: bool = False
    _refresh_at: float = math.inf
    _wake: asyncio.Event = field(default_factory=asyncio.Event)

    def is_with(self, transaction: ServerTransaction) -> bool:
        is_safe = transaction.flow.secure or not self.flow.secure
        return super().is_with(transaction) if self._begun else is_safe

    def receive(self, transaction: ServerTransaction) -> None:
        super().receive(transaction)
        request = transaction.request
        if request.method != "NOTIFY":
            raise Refusal(405, headers=[("Allow", "NOTIFY")])
        self._begin(request.headers["From"], syntax.values(request, "Record-Route"))
        self.retarget(request)
        transaction.respond(200)
        if request.body and not self.ended.is_set():
            self.on_notify(request)
        state, details = syntax.word_of(request, "Subscription-State")
        if state == "terminated":
            self.reason = (details.get("reason") or "").lower()
            self._end()
        elif "expires" in details:
            due = self._half_of(syntax.number(details["expires"], SUBSCRIPTION_SECONDS))
            self._refresh_at = min(self._refresh_at, due)
            self._wake.set()

    def accepted(self, response: Response) -> None:
        self._begin(response.headers["To"], syntax.values(response, "Record-Route")[::-1])
        self.retarget(response)
        seconds = syntax.number(response.headers.get("Expires"), SUBSCRIPTION_SECONDS)
        self._refresh_at = min(self._refresh_at, self._half_of(seconds))

    def refresh_now(self) -> None:
        """That also brings the full state."""
        self._refresh_at = 0.0
        self._wake.set()

    async def keep(self) -> None:
        """Refresh it until it ends or a refresh fails. Cancelling this unsubscribes."""
        try:
            while not self.ended.is_set():
                self._wake.clear()
                try:
                    async with asyncio.timeout_at(self._refresh_at):
                        await self._wake.wait()
                except TimeoutError:
                    self._refresh_at = math.inf
                    response = await self._subscribe(SUBSCRIPTION_SECONDS)
                    if response.code >= 300:
                        break
                    self.accepted(response)
        except PocError:
            pass
        except asyncio.CancelledError:
            if not self.ended.is_set():
                self.ended.set()
                self.sender.finish_later(self._unsubscribe())
            raise
        self._end()

    def _begin(self, remote: str, routes: list[str]) -> None:
        if not self._begun:
            self._begun, self.remote, self.routes = True, remote, routes

    def _half_of(self, seconds: int) -> float:
        return asyncio.get_running_loop().time() + max(1, seconds / 2)

    async def _subscribe(self, seconds: int) -> Response:
        return await self.send("SUBSCRIBE", [*self.terms, ("Expires", str(seconds))])

    async def _unsubscribe(self) -> None:
        try:
            with contextlib.suppress(PocError):
                await self._subscribe(0)
        finally:
            # The last NOTIFY follows the answer.
            asyncio.get_running_loop().call_later(4, self.forget)

    def _end(self) -> None:
        self.forget()
        self.ended.set()
        self._wake.set()
