"""What a SIP client and a SIP server have in common: beginning and ending dialogs."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypedDict

from ...errors import NetworkError, PocError
from . import bodies, digest, syntax
from .conversation import Conversation, as_sips, in_kind
from .dialog import ALLOW, SESSION_SECONDS, Dialog, Media
from .fields import URI
from .flow import Flow
from .message import Request, Response
from .sender import Sender, first_request
from .subscription import SUBSCRIPTION_SECONDS, Notifier, Subscriber
from .syntax import Headers, Refusal
from .transactions import ClientTransaction, ServerTransaction, Transactions

PARTING_SECONDS = 2.0
MAX_FORKS = 10
MAX_SUBSCRIPTIONS = 5000
EXTENSIONS = ("timer", "recipient-list-invite", "multiple-refer", "norefersub")


class _Parties(TypedDict):
    sender: Sender
    flow: Flow
    call_id: str
    local: str
    remote: str
    contact: str
    target: URI
    routes: list[str]


class Agent(Sender):
    """`on_request` gets requests outside any dialog, and responds or raises a Refusal.

    `extensions` and `methods` are the option tags and methods that it adds to the stack's own.
    """

    def __init__(
        self,
        on_request: Callable[[ServerTransaction], None],
        credentials: digest.Credentials | None = None,
        *,
        keeps_to_flow: bool,
        product: str = "pocclient",
        extensions: Sequence[str] = (),
        methods: Sequence[str] = (),
    ) -> None:
        super().__init__(
            Transactions(self._dispatch, product),
            credentials or digest.Credentials("", None),
            keeps_to_flow=keeps_to_flow,
            allow=", ".join([ALLOW, *methods]),
            extensions=(*EXTENSIONS, *extensions),
        )
        self.dialogs: dict[tuple[str, str], Dialog] = {}
        self.subscriptions: dict[tuple[str, str], Conversation] = {}
        self._on_request = on_request
        self._invited: dict[tuple[str, str], ServerTransaction] = {}
        """The INVITEs that tasks are dealing with, by the key that their dialogs will have."""
        self._closing = False

    def handle(self, transaction: ServerTransaction, work: Coroutine[Any, Any, None]) -> None:
        """Answer a request from a task. If it is an INVITE, a CANCEL cancels that."""

        async def run() -> None:
            try:
                await work
            except Refusal as refusal:
                transaction.refuse(refusal)
            except PocError as error:
                transaction.refuse(Refusal(503, str(error)))
            finally:
                transaction.respond(503 if self._closing else 500)

        task = self.spawn(run())
        task.add_done_callback(lambda _: work.close())
        transaction.on_cancel = task.cancel
        if transaction.request.method == "INVITE":
            transaction.respond(100)
            key = (transaction.request.call_id, transaction.tag)
            self._invited[key] = transaction
            task.add_done_callback(lambda _: self._invited.pop(key, None))

    async def close(self, fault: int | None = None) -> None:
        self._closing = True
        for dialog in list(self.dialogs.values()):
            dialog.hang_up(fault)
        try:
            await self._tasks.cancel()
            await self._parting.wait(PARTING_SECONDS)
        finally:
            await self._parting.cancel()
            self.transactions.close()
            await self.transports.close()

    async def invite(
        self,
        flow: Flow,
        target: URI,
        media: Media,
        headers: Headers,
        recipients: Sequence[URI] = (),
        on_progress: Callable[[Response], None] | None = None,
    ) -> Dialog:
        """Call `target`. `headers` must hold From (without a tag), To and Contact."""
        described, body = bodies.session(media.offer(), recipients)
        common = [("Allow", self.allow), ("Supported", "timer")]
        common += [("Session-Expires", str(SESSION_SECONDS)), *self.privacy]
        request = _opening("INVITE", target, [*headers, *common, *described], body)
        sent: list[ClientTransaction] = []

        def on_sent(pending: ClientTransaction) -> None:
            sent.append(pending)
            pending.on_progress = on_progress or pending.on_progress
            pending.on_later_answer = self._fork_ender(pending, media)

        try:
            transaction = await self.pursue(request, flow, itertools.count(2).__next__, on_sent)
        except (asyncio.CancelledError, NetworkError):
            if sent:
                self.finish_later(self._withdraw(sent[-1], media))
            raise
        response = await transaction.final()
        if response.code >= 300:
            called = ", ".join(map(str, recipients)) or syntax.bare(request.to_address.uri)
            raise self.error_for(response, called)
        dialog = self._dialog_as_caller(transaction, response, media)
        self._enter(self.dialogs, dialog)
        try:
            await dialog.acknowledge(transaction)
            media.accept(bodies.sdp_of(response) or "")
        except BaseException:
            dialog.hang_up()
            raise
        return dialog

    def accept(
        self,
        transaction: ServerTransaction,
        media: Media,
        sdp: str | None,
        contact: str,
        headers: Headers = (),
    ) -> Dialog:
        """Answer a new INVITE with 200 and `sdp`."""
        dialog = Dialog(media=media, **self._as_callee(transaction, contact))
        dialog.remote_sequence = transaction.request.cseq.sequence
        self._enter(self.dialogs, dialog)
        dialog.confirm(transaction, sdp, headers)
        return dialog

    async def subscribe(
        self,
        flow: Flow,
        target: URI,
        headers: Headers,
        event: str,
        accept: str,
        on_notify: Callable[[Request], None],
    ) -> Subscriber:
        """`headers` are as for `invite`. Run `keep` on the result."""
        terms = [("Event", event), ("Accept", accept)]
        expires = ("Expires", str(SUBSCRIPTION_SECONDS))
        request = _opening("SUBSCRIBE", target, [*headers, *terms, expires, *self.privacy])
        parties = self._as_caller(request, flow)
        subscriber = Subscriber(terms=terms, on_notify=on_notify, sequence=1, **parties)
        self._enter(self.subscriptions, subscriber)
        try:
            transaction = await self.pursue(request, flow, subscriber.next_sequence)
            response = await transaction.final()
            if response.code >= 300:
                raise self.error_for(response, syntax.bare(target))
        except BaseException:
            subscriber.forget()
            raise
        subscriber.flow = transaction.home
        subscriber.accepted(response)
        return subscriber

    def accept_subscription(self, transaction: ServerTransaction, contact: str) -> Notifier:
        """Answer a new SUBSCRIBE, in a call or not. Set `render` on the result at once."""
        if len(self.subscriptions) >= MAX_SUBSCRIPTIONS:
            raise Refusal(503, "Too many subscriptions")
        request, parties = transaction.request, self._as_callee(transaction, contact)
        notifier = Notifier(event=request.headers.get("Event", ""), **parties)
        if call := self.dialogs.get((request.call_id, syntax.tag(request.to_address))):
            notifier.call, notifier.local, notifier.contact = call, call.local, call.contact
        self._enter(self.subscriptions, notifier)
        notifier.receive(transaction)
        self.spawn(notifier.run())
        return notifier

    def _enter(self, table: dict[tuple[str, str], Any], conversation: Conversation) -> None:
        key = conversation.key
        table[key] = conversation
        conversation.forget = lambda: table.pop(key, None)

    def _as_callee(self, transaction: ServerTransaction, contact: str) -> _Parties:
        request = transaction.request
        return _Parties(
            sender=self,
            flow=transaction.flow,
            call_id=request.call_id,
            local=f"{request.headers['To']};tag={transaction.tag}",
            remote=request.headers["From"],
            contact=in_kind(contact, request),
            target=request.from_address.uri,
            routes=syntax.values(request, "Record-Route"),
        )

    def _as_caller(self, request: Request, flow: Flow) -> _Parties:
        return _Parties(
            sender=self,
            flow=flow,
            call_id=request.call_id,
            local=request.headers["From"],
            remote=request.headers["To"],
            contact=request.headers["Contact"],
            target=request.uri,
            routes=[],
        )

    def _dialog_as_caller(
        self, transaction: ClientTransaction, response: Response, media: Media
    ) -> Dialog:
        request = transaction.request
        dialog = Dialog(media=media, answer=response, **self._as_caller(request, transaction.home))
        dialog.remote, dialog.sequence = response.headers["To"], request.cseq.sequence
        dialog.routes = syntax.values(response, "Record-Route")[::-1]
        dialog.private = syntax.wants_privacy(response)
        dialog.confirmed(response)
        return dialog

    def _fork_ender(self, invite: ClientTransaction, media: Media) -> Callable[[Response], None]:
        """Acknowledges each later 2xx, and hangs up on all who answered after the first."""
        seen: set[str] = set()
        repeats = itertools.count()

        def on_later_answer(response: Response) -> None:
            first, tag = invite.response, syntax.tag(response.to_address)
            is_ours = first and first.code < 300 and syntax.tag(first.to_address) == tag
            is_new = not is_ours and tag not in seen
            if next(repeats) < 12 * MAX_FORKS:
                seen.add(tag)
                self.finish_later(self._see_off(invite, response, media, hang_up=is_new))

        return on_later_answer

    async def _see_off(
        self, invite: ClientTransaction, answer: Response, media: Media, *, hang_up: bool
    ) -> None:
        dialog = self._dialog_as_caller(invite, answer, media)
        dialog.end(broken=False)
        await dialog.acknowledge(invite)
        with contextlib.suppress(PocError):
            if hang_up:
                await dialog.send("BYE")

    async def _withdraw(self, transaction: ClientTransaction, media: Media) -> None:
        """CANCEL may only follow a response; if the call was answered meanwhile, hang up."""
        await transaction.answered.wait()
        with contextlib.suppress(PocError):
            if transaction.response is None and transaction.is_proceeding:
                cancel = transaction.sibling("CANCEL", transaction.request.headers["To"])
                self.transactions.send(cancel, transaction.flow)
            response = await transaction.final()
            if response.code < 300:
                await self._see_off(transaction, response, media, hang_up=True)

    def _dispatch(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if request.uri.scheme not in ("sip", "sips", "tel"):
            raise Refusal(416)
        required = {tag.lower() for tag in syntax.values(request, "Require")}
        if unknown := required.difference(self.extensions):
            raise Refusal(420, headers=[("Unsupported", ", ".join(sorted(unknown)))])
        if our_tag := syntax.tag(request.to_address):
            self._dispatch_within((request.call_id, our_tag), transaction)
        elif self._closing:
            raise Refusal(503, "Shutting down")
        elif request.method == "OPTIONS":
            transaction.respond(200, self.abilities)
            transaction.end()
        else:
            self._on_request(transaction)

    def _dispatch_within(self, key: tuple[str, str], transaction: ServerTransaction) -> None:
        method, invite = transaction.request.method, self._invited.get(key)
        call, subscription = self.dialogs.get(key), self.subscriptions.get(key)
        conversation = (subscription or call) if method == "SUBSCRIBE" else (call or subscription)
        if conversation and conversation.is_with(transaction):
            conversation.receive(transaction)
        elif method == "BYE" and invite and not invite.finished:
            # A caller may end a call that still rings in this way too (RFC 3261 15).
            invite.cancel(transaction)
        else:
            raise Refusal(481)


def _opening(method: str, target: URI, headers: Headers, body: bytes = b"") -> Request:
    """The request that begins a dialog. Its Contact is sips: if its address or first hop is."""
    request = first_request(method, target, headers, body)
    first_hop = syntax.addresses_in(request, "Route")[:1]
    if "sips" in (target.scheme, *(hop.uri.scheme for hop in first_hop)):
        request.headers.set("Contact", as_sips(request.headers["Contact"]))
    return request
