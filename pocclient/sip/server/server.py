"""The SIP side of the embedded server: who is asking, and for what."""

import asyncio
import contextlib
import ipaddress
import ssl
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace

from ...errors import InvalidArgument, PocError
from ...model import Talker
from ...net import addresses
from ...server import Policy
from ..poc.names import FACTORY, is_poc
from ..stack import bodies, syntax
from ..stack.agent import Agent
from ..stack.dialog import ALLOW, negotiate
from ..stack.fields import URI, Address
from ..stack.message import Request
from ..stack.syntax import Refusal
from ..stack.transactions import ServerTransaction
from ..stack.verifier import Verifier
from .directory import Directory
from .focus import Focus
from .registrar import Binding
from .rooms import Party, Room, Seat


@dataclass(frozen=True)
class Server:
    """Where a running SIP server listens, as HOST:PORT. Made by `serve()`."""

    address: str | None
    tls_address: str | None


class Switchboard:
    def __init__(self, policy: Policy, directory: Directory | None) -> None:
        self.agent = Agent(self._on_request, keeps_to_flow=True)
        self.focus = Focus(self.agent, policy, directory)
        self._now = asyncio.get_running_loop().time
        self._verifier = None
        if directory:
            self._verifier = Verifier(directory.realm, directory.secret)

    def _on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if request.method not in ("INVITE", "REGISTER"):
            code = 481 if request.method in ALLOW else 405
            raise Refusal(code, headers=[("Allow", f"{ALLOW}, REGISTER")])
        party = self._identify(request, transaction.flow.remote[0])
        if request.method == "INVITE":
            self.agent.handle(transaction, self._on_invite(party, transaction))
        elif request.to_address.uri.user != party.user:
            raise Refusal(403, "You can only register yourself")
        else:
            self.focus.registrar.register(party.user, transaction, self._now())

    def _identify(self, request: Request, source: str) -> Party:
        if self._verifier:
            offered = ("MD5", "SHA-256") if is_poc(request) else ("MD5",)
            party = self.focus.party(self._verifier.identify(request, source, self._now(), offered))
        else:
            claimed = request.from_address
            if not claimed.uri.host:
                raise Refusal(403, "From must be a SIP address")
            talker = Talker(str(syntax.bare(claimed.uri)), claimed.name or None)
            party = Party(claimed.uri.user or "", talker)
        return replace(party, talker=replace(party.talker, anonymous=syntax.wants_privacy(request)))

    def _room_for(
        self, party: Party, target: URI, recipients: list[URI], encrypted: bool
    ) -> tuple[Room, list[URI]]:
        """The room that a request means, and the users to call into it."""
        name = target.user or FACTORY
        if not encrypted and any(uri.scheme == "sips" for uri in (target, *recipients)):
            raise Refusal(488, "A sips: address needs TLS and SRTP")
        if not recipients and self.focus.is_user(name):
            recipients = [target]
        if recipients:
            return self.focus.call_room(recipients, encrypted), recipients
        if name == FACTORY:
            raise Refusal(404, "No such group or user")
        return self.focus.group_room(name, party, encrypted), []

    async def _on_invite(self, party: Party, transaction: ServerTransaction) -> None:
        request, flow, focus = transaction.request, transaction.flow, self.focus
        recipients = bodies.recipients_of(request)
        room, standby = None, True
        if recipients or (request.uri.user or FACTORY) != FACTORY:
            room, recipients = self._room_for(party, request.uri, recipients, flow.secure)
            standby = "standby" in request.uri.parameters
        srtp = request.uri.scheme == "sips" or bool(room and room.encrypted)
        with contextlib.ExitStack() as cleanup:
            if room:
                cleanup.callback(focus.tidy, room)
                if standby and not room.is_group:
                    raise Refusal(403, "Standby is for a group or the server, not for a user")
            seat = await focus.seat(party, room, flow, srtp=srtp, standby=standby)
            cleanup.callback(focus.unseat, seat)
            if len(syntax.values(request, "Via")) > 1:
                seat.proxy = Binding(request.uri, flow)
            sdp = negotiate(seat.leg, request)
            if room and not standby:
                invitations = focus.invite_all(room, seat, recipients)
                if not room.is_group:
                    transaction.respond(180)
                    if (code := await _first_answer(invitations)) != 200:
                        raise Refusal(code)
            flow.prove(party.user)
            seat.dialog = self.agent.accept(transaction, seat.leg, sdp, focus.contact(flow, room))
            seat.dialog.on_refer = lambda refer: self._on_refer(seat, refer)
            await seat.dialog.ended.wait()

    def _on_refer(self, seat: Seat, transaction: ServerTransaction) -> None:
        request = transaction.request
        recipients = bodies.recipients_of(request)
        try:
            target = request.uri if recipients else Address.parse(request.headers["Refer-To"]).uri
        except (KeyError, ValueError, TypeError):
            raise Refusal(400, "Refer-To is missing, or not a SIP address") from None
        if seat.leg.member.line and (target.parameters.get("method") or "").upper() == "BYE":
            self.focus.send_away(seat)
            self.agent.spawn(_notify(seat, request, 200))
        elif not seat.roaming:
            raise Refusal(403, "Only a session with the server itself can start calls")
        elif seat.room:
            raise Refusal(486, "Leave the present call first")
        else:
            room, recipients = self._room_for(seat.party, target, recipients, seat.is_secure)
            self.focus.enter(seat, room)
            invitations = self.focus.invite_all(room, seat, recipients)
            self.agent.spawn(self._put_through(seat, room, invitations, request))
        transaction.respond(202, [("Refer-Sub", "false")] if _is_quiet(request) else [])

    async def _put_through(
        self, seat: Seat, room: Room, invitations: Sequence[asyncio.Task[int]], refer: Request
    ) -> None:
        """Connect whoever sent a REFER, once there is somebody to talk to."""
        code = 200 if room.is_group else await _first_answer(invitations)
        if seat.room is room and code == 200 and not room.group.core.full:
            self.focus.connect(seat, room, room.call_from(seat.party))
        else:
            code = 480 if code == 200 else code
            if seat.room is room:
                self.focus.send_away(seat)
        await _notify(seat, refer, code)


async def _first_answer(invitations: Sequence[asyncio.Task[int]]) -> int:
    """200 as soon as anybody accepts, or else the most telling failure."""
    codes = set()
    pending = set(invitations)
    while pending and 200 not in codes:
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        codes |= {task.result() for task in done if not task.cancelled()}
    return 200 if 200 in codes else max(codes, default=480)


def _is_quiet(refer: Request) -> bool:
    return (refer.headers.get("Refer-Sub") or "").lower() == "false"


async def _notify(seat: Seat, refer: Request, code: int) -> None:
    """Tell how a REFER turned out (RFC 3515), unless asked not to (RFC 4488)."""
    headers = [
        ("Event", f"refer;id={refer.cseq.sequence}"),
        ("Subscription-State", "terminated;reason=noresource"),
    ]
    headers += [("Content-Type", "message/sipfrag")]
    if seat.dialog and not _is_quiet(refer) and not seat.dialog.ended.is_set():
        with contextlib.suppress(PocError):
            status = f"SIP/2.0 {code} {syntax.PHRASES[code]}\r\n"
            await seat.dialog.send("NOTIFY", headers, status.encode())


@contextlib.asynccontextmanager
async def serve(
    host: str = "127.0.0.1",
    port: int | None = 5060,
    *,
    tls_port: int = 5061,
    tls: ssl.SSLContext | None = None,
    directory: Directory | None = None,
    policy: Policy | None = None,
    tcp: bool = True,
) -> AsyncIterator[Server]:
    """Run a SIP server for the block: UDP and TCP on `port`, and with `tls` also TLS.

    Without a `directory` anybody may join any group, so the host must be a loopback address.
    """
    ip = (await addresses.resolve(host))[0]
    if directory is None and not ipaddress.ip_address(ip).is_loopback:
        raise InvalidArgument(f"Anybody could use a SIP server on {host}. Give it a list of users.")
    switchboard = Switchboard(policy or Policy(), directory)
    transports = switchboard.agent.transports
    try:
        plain = secure = None
        if port is not None:
            port = await transports.listen(ip, port) if tcp else port
            plain = addresses.format_address((await transports.bind(ip, port)).address)
        if tls is not None:
            secure = addresses.format_address((ip, await transports.listen(ip, tls_port, tls)))
        yield Server(plain, secure)
    finally:
        await switchboard.agent.close(fault=503)
        switchboard.focus.close()
