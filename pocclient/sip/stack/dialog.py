"""One SIP call: its offers and answers, its refreshes (RFC 4028) and its end."""

import asyncio
import contextlib
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from ...errors import NetworkError, PocError
from ...model import printable
from ...net import environment
from . import bodies, failures, syntax
from .conversation import Conversation, as_sips
from .fields import Address, Parameters
from .flow import Flow
from .message import Message, Request, Response
from .syntax import Headers, Refusal
from .transactions import ClientTransaction, ServerTransaction, add_via, branch_of

SESSION_SECONDS = 600
MIN_SESSION_SECONDS = 90
MAX_SESSION_SECONDS = 3600
MAX_RETRY_SECONDS = 30.0
ALLOW = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, REFER, NOTIFY"


class Media(Protocol):
    """One end of SDP's offer and answer."""

    def offer(self) -> str: ...
    def answer(self, offer: str) -> str: ...
    def accept(self, answer: str) -> None: ...


def _refuse(transaction: ServerTransaction) -> None:
    raise Refusal(403)


@dataclass(eq=False, kw_only=True)
class Dialog(Conversation):
    media: Media
    answer: Response | None = None
    """The 2xx that began it, if we called."""
    on_refer: Callable[[ServerTransaction], None] = _refuse
    on_notify: Callable[[Request], None] = lambda request: None
    on_other: Callable[[ServerTransaction], None] | None = None
    """Gets requests such as INFO, and responds or raises a Refusal."""
    private: bool = False
    """The peer asked for privacy in its answer."""
    broken: bool = False
    """It ended by a fault, not because somebody hung up."""
    cause: int | None = None
    """The SIP code that the peer's BYE gave as its reason."""
    reason: str = ""
    _timer: asyncio.TimerHandle | None = None
    _refreshing: asyncio.Task[None] | None = None
    _interval: int = SESSION_SECONDS
    _can_update: bool = False
    _offering: asyncio.Lock = field(default_factory=asyncio.Lock)
    _known_to_peer: asyncio.Event = field(default_factory=asyncio.Event)
    """Until our 200 has arrived, a BYE would be refused and the call would go on (RFC 3261 15)."""

    def __post_init__(self) -> None:
        if self.answer:
            self._known_to_peer.set()

    async def acknowledge(self, transaction: ClientTransaction) -> None:
        """Acknowledge a 2xx to our INVITE."""
        invite = transaction.request
        names = ("Authorization", "Proxy-Authorization")
        proof = [(name, value) for name in names for value in invite.headers.getlist(name)]
        ack = self.request("ACK", proof, sequence=invite.cseq.sequence)
        flow = await self.next_hop()
        # The branch follows from the INVITE's, so that every repeat is the same request.
        fork = zlib.crc32(self.remote.encode(errors="replace"))
        add_via(ack, flow, f"{branch_of(invite)}.{fork:x}")
        flow.send(bytes(ack))

    async def move(self, flow: Flow, contact: str, *, with_media: bool) -> None:
        """Carry on over `flow`, and tell the peer. The call ends if the peer has forgotten it."""
        was_sips = Address.parse(self.contact).uri.scheme == "sips"
        self.flow, self.contact = flow, as_sips(contact) if was_sips else contact
        self._stop_refreshing()
        try:
            response = await self._refresh_once(with_media)
            if response.code == 491:
                # Whoever made the call waits longer, so the offers do not cross again (14.1).
                pause = (2.1, 4) if self.answer else (0, 2)
                await asyncio.sleep(environment.current.get().random.uniform(*pause))
                response = await self._refresh_once(with_media)
            if response.code >= 300:
                raise NetworkError(str(self.sender.error_for(response, syntax.bare(self.target))))
        except BaseException:
            self._set_timer(MAX_RETRY_SECONDS, self._start_refreshing)
            raise

    async def reinvite(self) -> None:
        """Make a new offer. Raises a PocError if it is not taken."""
        await self.move(self.flow, self.contact, with_media=True)

    def hang_up(self, fault: int | None = None, text: str = "") -> None:
        """Send BYE. A `fault` is a SIP code; 408 and 503 tell the peer that it may call again."""
        reason = f"SIP;cause={fault}" + (f";text={syntax.quoted(text)}" if text else "")

        async def say_goodbye() -> None:
            await self._known_to_peer.wait()
            with contextlib.suppress(PocError):
                await self.send("BYE", [("Reason", reason)] if fault else [])

        if not self.ended.is_set():
            self.end(broken=fault is not None)
            self.sender.finish_later(say_goodbye())

    def end(self, *, broken: bool) -> None:
        if not self.ended.is_set():
            self._stop_refreshing()
            self.forget()
            self.broken = broken
            self.ended.set()

    def receive(self, transaction: ServerTransaction) -> None:
        super().receive(transaction)
        self._known_to_peer.set()
        request = transaction.request
        match request.method:
            case "BYE":
                transaction.respond(200)
                self._note_reason(request)
                self.end(broken=self.cause in (408, 503))
            case "INVITE" | "UPDATE":
                if self._offering.locked() and (request.method == "INVITE" or request.body):
                    raise Refusal(491)
                self.confirm(transaction, negotiate(self.media, request))
                self.follow(transaction.flow)
            case "REFER":
                self.on_refer(transaction)
            case "NOTIFY":
                transaction.respond(200)
                self.on_notify(request)
            case "OPTIONS":
                transaction.respond(200, self.sender.abilities)
            case _ if self.on_other:
                self.on_other(transaction)
            case _:
                raise self.sender.misplaced(request)

    def confirm(self, transaction: ServerTransaction, sdp: str | None, extra: Headers = ()) -> None:
        """Answer an INVITE or UPDATE with 200, and start the session timer over."""
        request = transaction.request
        asked, terms = syntax.word_of(request, "Session-Expires")
        supported = "timer" in syntax.values(request, "Supported")
        peer_refreshes = supported and terms.get("refresher") != "uas"
        floor = syntax.number(request.headers.get("Min-SE"), 0)
        interval = min(syntax.number(asked, SESSION_SECONDS), MAX_SESSION_SECONDS)
        self._restart_timer(request, max(interval, floor), ours=not peer_refreshes)
        headers = [("Contact", self.contact), ("Allow", self.sender.allow), ("Supported", "timer")]
        refresher = "uac" if peer_refreshes else "uas"
        headers += [("Session-Expires", f"{self._interval};refresher={refresher}")]
        headers += [("Require", "timer")] if supported else []
        described, body = bodies.session(sdp) if sdp else ([], b"")
        transaction.respond(200, [*headers, *self.sender.privacy, *extra, *described], body)
        if request.method == "INVITE":
            transaction.on_ack = lambda ack: self._on_ack(transaction, ack)

    def confirmed(self, response: Response) -> None:
        """Take the session timer from the 200 to one of our requests."""
        agreed, terms = syntax.word_of(response, "Session-Expires")
        ours = terms.get("refresher") != "uas"
        self._restart_timer(response, syntax.number(agreed, self._interval), ours=ours)

    def _note_reason(self, bye: Request) -> None:
        for protocol, _, rest in (text.partition(";") for text in syntax.values(bye, "Reason")):
            if protocol.strip().upper() == "SIP":
                details = Parameters.parse(rest)
                self.cause = syntax.number(details.get("cause"), 0) or None
                self.reason = printable(details.get("text") or "")[:200]

    def _on_ack(self, invite: ServerTransaction, ack: Request | None) -> None:
        self._known_to_peer.set()
        # A peer that has sent more since may have left the 200 behind at its old address.
        is_latest = invite.request.cseq.sequence >= self.remote_sequence
        if ack is None:
            if is_latest:
                self.hang_up(408)
            return
        if is_latest or self.flow.reliable != invite.flow.reliable:
            self.follow(invite.flow)
        if bodies.sdp_of(invite.request) is None and not self.ended.is_set():
            try:
                self.media.accept(bodies.sdp_of(ack) or "")
            except PocError:
                self.hang_up(488)

    def _restart_timer(self, message: Message, interval: int, *, ours: bool) -> None:
        self.retarget(message)
        self._can_update |= "UPDATE" in syntax.values(message, "Allow")
        self._interval = max(MIN_SESSION_SECONDS, min(interval, 24 * 3600))
        if ours:
            self._set_timer(self._interval / 2, self._start_refreshing)
        else:
            self._set_timer(self._interval - min(32, self._interval / 3), lambda: self.hang_up(408))

    def _set_timer(self, seconds: float, action: Callable[[], None]) -> None:
        if self._timer:
            self._timer.cancel()
        if not self.ended.is_set():
            self._timer = asyncio.get_running_loop().call_later(seconds, action)

    def _start_refreshing(self) -> None:
        self._stop_refreshing()
        self._refreshing = self.sender.spawn(self._refresh())

    def _stop_refreshing(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._refreshing and self._refreshing is not asyncio.current_task():
            self._refreshing.cancel()

    async def _refresh(self) -> None:
        """Keep trying for as long as the session lasts: one refusal is no reason to lose it."""
        now, random = asyncio.get_running_loop().time, environment.current.get().random
        ends, pause = now() + self._interval / 2, 2.0
        while True:
            response = None
            with contextlib.suppress(PocError):
                response = await self._refresh_once(with_media=False)
            if self.ended.is_set() or (response and response.code < 300):
                return
            if now() >= ends:
                break
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, MAX_RETRY_SECONDS)
        if response is None or failures.is_passing(response.code):
            self.hang_up(408)
        else:
            # Even a refusal shows that the peer still knows the call.
            self._set_timer(self._interval / 2, self._start_refreshing)

    async def _refresh_once(self, with_media: bool) -> Response:
        headers = [("Supported", "timer"), ("Session-Expires", f"{self._interval};refresher=uac")]
        if self._can_update and not with_media:
            response = await self.send("UPDATE", headers)
            self._can_update = response.code not in (405, 501)
            if response.code < 300:
                self.confirmed(response)
        else:
            response = await self._offer_again(headers)
        if response.code == 481:
            self.hang_up(408)
        return response

    async def _offer_again(self, headers: list[tuple[str, str]]) -> Response:
        def on_sent(invite: ClientTransaction) -> None:
            # Also once we have tired of waiting: a peer ends a call whose 200 gets no ACK.
            invite.on_later_answer = lambda _: self.sender.finish_later(self.acknowledge(invite))

        async with self._offering:
            flow = await self.next_hop()
            described, body = bodies.session(self.media.offer())
            request = self.request("INVITE", headers + described, body)
            transaction = await self.sender.exchange(request, flow, self.next_sequence, on_sent)
            response = await transaction.final()
            if response.code < 300:
                self.confirmed(response)
                await self.acknowledge(transaction)
                if not self.ended.is_set():
                    self.media.accept(bodies.sdp_of(response) or "")
            return response


def negotiate(media: Media, request: Request) -> str | None:
    """The SDP for the 200 to `request`: an answer, or an offer if an INVITE came without one."""
    asked = syntax.number(request.headers.get("Session-Expires"), SESSION_SECONDS)
    if asked < MIN_SESSION_SECONDS:
        raise Refusal(422, headers=[("Min-SE", str(MIN_SESSION_SECONDS))])
    offer = bodies.offer_in(request)
    try:
        if offer is not None:
            return media.answer(offer)
    except PocError as error:
        raise Refusal(503 if isinstance(error, NetworkError) else 488, str(error)) from None
    return media.offer() if request.method == "INVITE" else None
