"""What a SIP client and a SIP server have in common: making, taking and ending calls."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from sipmessage import URI, Address, CSeq, Request, Response

from ...errors import PocError
from ...net import addresses
from ...server import Leg as Media
from . import bodies, digest, failures, syntax
from .dialog import ALLOW, MAX_SESSION_SECONDS, SESSION_SECONDS, Dialog
from .syntax import FEATURE_TAG, Headers, Refusal
from .transactions import ClientTransaction, ServerTransaction, Transactions, add_via
from .transport import Flow, Transports

PARTING_SECONDS = 2.0
MAX_ATTEMPTS = 5
EXTENSIONS = {
    "timer",
    "recipient-list-invite",
    "multiple-refer",
    "norefersub",
    "answermode",
    "pref",
}


class Agent:
    """`on_request` gets requests outside any dialog, and responds or raises a Refusal."""

    def __init__(
        self,
        on_request: Callable[[ServerTransaction], None],
        credentials: digest.Credentials | None = None,
        *,
        keeps_to_flow: bool,
    ) -> None:
        self.keeps_to_flow = keeps_to_flow
        """Send later requests the way the dialog began, as NAT and outbound proxies need."""
        self.privacy: list[tuple[str, str]] = []
        """The header that asks for it, if we do."""
        self.dialogs: dict[tuple[str, str], Dialog] = {}
        self.transactions = Transactions(self._dispatch)
        self.transports = Transports(self.transactions.receive)
        self._on_request = on_request
        self._credentials = credentials or digest.Credentials("", None)
        self._closing = False
        self._tasks: set[asyncio.Task[Any]] = set()
        self._parting: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run `work` until it ends, or we close."""
        return _keep(self._tasks, work)

    def finish_later(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a goodbye, which closing waits a moment for."""
        _keep(self._parting, work)

    def handle(self, transaction: ServerTransaction, work: Coroutine[Any, Any, None]) -> None:
        """Answer an INVITE from a task, which a CANCEL cancels."""

        async def run() -> None:
            try:
                await work
            except Refusal as refusal:
                transaction.refuse(refusal)
            except PocError as error:
                transaction.refuse(Refusal(503, str(error)))
            finally:
                transaction.respond(503 if self._closing else 500)

        transaction.respond(100)
        task = self.spawn(run())
        task.add_done_callback(lambda _: work.close())
        transaction.on_cancel = task.cancel

    async def close(self, fault: int | None = None) -> None:
        self._closing = True
        for dialog in list(self.dialogs.values()):
            dialog.hang_up(fault)
        try:
            await _cancel(self._tasks)
            if self._parting:
                await asyncio.wait(self._parting, timeout=PARTING_SECONDS)
        finally:
            await _cancel(self._parting)
            self.transactions.close()
            await self.transports.close()

    async def exchange(
        self,
        request: Request,
        flow: Flow,
        next_sequence: Callable[[], int],
        on_cancel: Callable[[ClientTransaction], None] | None = None,
    ) -> ClientTransaction:
        """Send `request` until it gets a final answer that is not a demand we can meet."""
        challenges: dict[str, dict[str, str]] = {}
        for _ in range(MAX_ATTEMPTS):
            self._credentials.sign(request, challenges)
            transaction = self.transactions.send(request, flow)
            try:
                response = await transaction.final()
            except asyncio.CancelledError:
                if on_cancel:
                    on_cancel(transaction)
                raise
            # A copy, since the finished transaction may still have to acknowledge the old one.
            retry = syntax.parse(syntax.serialize(request))
            assert isinstance(retry, Request)
            if not self._amend(retry, response, challenges):
                break
            request = retry
            request.cseq = CSeq(next_sequence(), request.method)
        return transaction

    def error_for(self, response: Response, target: object) -> PocError:
        credentials = self._credentials
        has_password = credentials.password is not None
        return failures.error_for(response, target, credentials.username, has_password)

    async def invite(
        self,
        flow: Flow,
        target: URI,
        media: Media,
        headers: Headers,
        recipients: Sequence[URI] = (),
    ) -> Dialog:
        """Call `target`. `headers` must hold From (without a tag), To and Contact."""
        described, body = bodies.session(media.offer(), recipients)
        common = [
            ("Call-ID", syntax.token()),
            ("CSeq", "1 INVITE"),
            ("Accept-Contact", f"*;{FEATURE_TAG};require;explicit"),
            ("Allow", ALLOW),
            ("Supported", "timer"),
            ("Session-Expires", str(SESSION_SECONDS)),
        ]
        request = syntax.new_request(
            "INVITE", target, [*headers, *common, *self.privacy, *described], body
        )
        request.headers.set("From", f"{request.headers['From']};tag={syntax.token()}")
        transaction = await self.exchange(
            request,
            flow,
            itertools.count(2).__next__,
            lambda pending: self.finish_later(self._withdraw(pending, media)),
        )
        response = await transaction.final()
        if response.code >= 300:
            called = ", ".join(map(str, recipients)) or syntax.bare(request.to_address.uri)
            raise self.error_for(response, called)
        dialog = self._dialog_as_caller(transaction, response, media)
        try:
            await self.acknowledge(dialog, transaction)
            media.accept(bodies.sdp_of(response) or "")
        except BaseException:
            dialog.hang_up()
            raise
        return dialog

    def accept(
        self, transaction: ServerTransaction, media: Media, sdp: str | None, contact: str
    ) -> Dialog:
        """Answer a new INVITE with 200 and `sdp`."""
        request = transaction.request
        dialog = Dialog(
            self,
            transaction.flow,
            media,
            request.call_id,
            local=f"{request.headers['To']};tag={transaction.tag}",
            remote=request.headers["From"],
            contact=contact,
            target=request.from_address.uri,
            routes=syntax.values(request, "Record-Route"),
            remote_sequence=request.cseq.sequence,
        )
        self.dialogs[dialog.key] = dialog
        dialog.confirm(transaction, sdp)
        return dialog

    async def acknowledge(self, dialog: Dialog, transaction: ClientTransaction) -> None:
        invite = transaction.request
        names = ("Authorization", "Proxy-Authorization")
        proof = [(name, value) for name in names for value in invite.headers.getlist(name)]
        ack = dialog.request("ACK", proof, sequence=invite.cseq.sequence)
        flow = await dialog.next_hop()
        add_via(ack, flow)
        data = syntax.serialize(ack)
        transaction.on_repeat = lambda: flow.send(data)
        transaction.on_repeat()

    def _dialog_as_caller(
        self, transaction: ClientTransaction, response: Response, media: Media
    ) -> Dialog:
        request = transaction.request
        dialog = Dialog(
            self,
            transaction.flow,
            media,
            request.call_id,
            local=request.headers["From"],
            remote=response.headers["To"],
            contact=request.headers["Contact"],
            target=request.uri,
            routes=syntax.values(response, "Record-Route")[::-1],
            sequence=request.cseq.sequence,
        )
        self.dialogs[dialog.key] = dialog
        dialog.private = syntax.wants_privacy(response)
        dialog.confirmed(response)
        return dialog

    def _amend(
        self, request: Request, response: Response, challenges: dict[str, dict[str, str]]
    ) -> bool:
        """Change `request` as `response` demands; False if there is no point in trying again."""
        if response.code in (401, 407) and self._credentials.password is not None:
            offered = digest.challenges_in(response)
            fresh = any(
                name not in challenges or challenge.get("stale", "").lower() == "true"
                for name, challenge in offered.items()
            )
            challenges |= offered
            return fresh
        for code, demand, headers in (
            (422, "Min-SE", ("Min-SE", "Session-Expires")),
            (423, "Min-Expires", ("Expires",)),
        ):
            seconds = syntax.number(response.headers.get(demand), 0)
            if response.code == code and 0 < seconds <= 24 * MAX_SESSION_SECONDS:
                for header in headers:
                    request.headers.set(header, str(seconds))
                return True
        return False

    async def _withdraw(self, transaction: ClientTransaction, media: Media) -> None:
        """CANCEL may only follow a response; if the call was answered meanwhile, hang up."""
        await transaction.answered.wait()
        with contextlib.suppress(PocError):
            if transaction.response is None:
                cancel = transaction.sibling("CANCEL", transaction.request.headers["To"])
                self.transactions.send(cancel, transaction.flow)
            response = await transaction.final()
            if response.code < 300:
                dialog = self._dialog_as_caller(transaction, response, media)
                dialog.end(broken=False)
                await self.acknowledge(dialog, transaction)
                await dialog.send("BYE")

    def _dispatch(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if unknown := set(syntax.values(request, "Require")) - EXTENSIONS:
            raise Refusal(420, headers=[("Unsupported", ", ".join(sorted(unknown)))])
        if our_tag := syntax.tag(request.to_address):
            dialog = self.dialogs.get((request.call_id, our_tag))
            if (
                dialog is None
                or syntax.tag(Address.parse(dialog.remote)) != syntax.tag(request.from_address)
                or (dialog.flow.secure and not transaction.flow.secure)
            ):
                raise Refusal(481)
            dialog.receive(transaction)
        elif self._closing:
            raise Refusal(503, "Shutting down")
        elif request.method == "OPTIONS":
            transaction.respond(200, [("Allow", ALLOW), ("Accept", bodies.SDP)])
            transaction.end()
        else:
            self._on_request(transaction)


def contact(flow: Flow, user: str | None, uri_parameters: str = "") -> str:
    """A Contact header that leads back to us along `flow`."""
    host, _, port = addresses.format_address(flow.local).rpartition(":")
    uri = URI("sips" if flow.secure else "sip", host, user, port=int(port))
    transport = ";transport=tcp" if flow.protocol == "TCP" else ""
    return f"<{uri}{transport}{uri_parameters}>;{FEATURE_TAG}"


def _keep(tasks: set[asyncio.Task[Any]], work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
    def done(task: asyncio.Task[Any]) -> None:
        tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            context = {"message": "A SIP task failed", "exception": error}
            task.get_loop().call_exception_handler(context)

    task = asyncio.create_task(work)
    tasks.add(task)
    task.add_done_callback(done)
    return task


async def _cancel(tasks: set[asyncio.Task[Any]]) -> None:
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks)
