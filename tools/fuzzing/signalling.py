"""SIP and its XML: the parsers alone, and a whole server and client on the simulated network."""

import asyncio
import contextlib
import re

import pocclient
from pocclient import ParseError, PocError
from pocclient.net.udp import UdpSocket
from pocclient.sip import serve
from pocclient.sip.client import incoming
from pocclient.sip.poc import conference, settings
from pocclient.sip.stack import bodies, digest, failures, syntax
from pocclient.sip.stack.message import Request, Response
from pocclient.sip.stack.verifier import Verifier
from pocclient.testing import Network

from . import SEPARATOR

HERE = ("127.0.0.1", 5060)
SDP = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 4000 RTP/AVP 0\r\nm=application 4002 udp TBCP\r\n"


def sip(data: bytes) -> None:
    with contextlib.suppress(ParseError, syntax.Refusal):
        message = syntax.parse(data)
        assert bytes(syntax.parse(bytes(message))) == bytes(message) or len(data) > 2000
        bodies.sdp_of(message)
        if isinstance(message, Request):
            bytes(syntax.new_response(message, 200, "tag"))
            # What reaches an application must be text that it can write out.
            call = incoming.describe_invite(message, trusted=True)
            f"{call.session_uri}{call.group_uri}{call.group_name}".encode()
            f"{call.inviter and (call.inviter.uri, call.inviter.name)}".encode()
            with contextlib.suppress(syntax.Refusal):
                incoming.alert_text(message).encode()
            bodies.recipients_of(message)
            Verifier("x", lambda user, algorithm: "y").identify(message, "::1", 0)
        else:
            login = digest.Login(digest.Credentials("a", "b"))
            login.take_up(message)
            login.sign(Request("INVITE", syntax.parse_uri("sip:a@b")))
            str(failures.error_for(message, "x", "a", True)).encode()


def xml(data: bytes) -> None:
    reader = conference.Reader()
    for document in data.split(SEPARATOR):
        with contextlib.suppress(ParseError):
            settings.build(settings.parse(document))
        with contextlib.suppress(ParseError):
            reader.read(document)
            conference.Reader().read(conference.Writer("x").write(reader.users, full=True))
        assert len(reader.present) <= conference.MAX_USERS * conference.MAX_ENDPOINTS


def sip_server(data: bytes) -> None:
    """TAG in a request stands for the To tag of the last answer, so that dialogs are reached."""

    async def scenario() -> None:
        async with serve(tcp=False):
            with contextlib.closing(await UdpSocket.bind("127.0.0.1")) as socket:
                tags = [b""]
                socket.on_datagram = lambda got, _: tags.extend(
                    re.findall(rb"To: .*tag=(\w+)", got)
                )
                for message in data.split(SEPARATOR)[:8]:
                    socket.send(message.replace(b"TAG", tags[-1]), HERE)
                    await asyncio.sleep(0.1)

    Network().run(scenario())


def sip_client(data: bytes) -> None:
    """Each request of the client's gets the next piece as its answer, or is met by it."""
    pieces = data.split(SEPARATOR)[:8]

    async def scenario() -> None:
        def answer(got: bytes, source: tuple[str, int]) -> None:
            with contextlib.suppress(ParseError):
                if isinstance(request := syntax.parse(got), Request) and request.method != "ACK":
                    while pieces and not pieces[0].startswith(b"SIP"):
                        socket.send(_within(request, pieces.pop(0)), source)
                    start, _, rest = (pieces.pop(0) if pieces else _OK).partition(b"\r\n")
                    echo = bytes(syntax.new_response(request, 200, "t")).split(b"\r\n")[1:-3]
                    socket.send(b"\r\n".join([start, *echo, rest]), source)

        with contextlib.closing(await UdpSocket.bind(*HERE)) as socket:
            socket.on_datagram = answer
            with contextlib.suppress(PocError):
                async with pocclient.connect("sip:127.0.0.1", user="a", password="b") as session:
                    await session.dial("ops")
                    await asyncio.sleep(0.5)

    Network().run(scenario())


def _within(request: Request, theirs: bytes) -> bytes:
    tag = syntax.tag(request.from_address)
    return theirs.replace(b"CALL", request.call_id.encode()).replace(b"TAG", tag.encode())


def _request(method: str, *extra: str, body: str = "", kind: str = bodies.SDP) -> bytes:
    within = method in ("ACK", "BYE", "UPDATE", "REFER", "INFO", "NOTIFY")
    lines = [
        f"{method} sip:{'a' if method in ('PUBLISH', 'MESSAGE') else 'ops'}@127.0.0.1 SIP/2.0",
        f"Via: SIP/2.0/UDP [::1]:9;branch=z{method};rport",
        'From: "A" <sip:a@b>;tag=t',
        f"To: <sip:a@b>{';tag=TAG' * within}",
        "Call-ID: CALL",
        f"CSeq: {1 + (within and method != 'ACK')} {method}",
        'Contact: <sip:a@127.0.0.1:9;session=chat>;+sip.instance="<u:1>";q=0.5;expires=9',
    ]
    return "\r\n".join([*lines, *extra, f"Content-Type: {kind}", "", body]).encode()


_OK = b"SIP/2.0 200 OK\r\n\r\n"


def seeds(target: str) -> list[bytes]:
    ours = settings.build(settings.PocSettings("u:1"))
    users = {"sip:c@d": conference.User("C", {"e": conference.Endpoint(ssrc=1)})}
    writer = conference.Writer("sip:ops@b")
    lists = [writer.write(users, full=True), writer.write({}, full=False)]
    if target == "xml":
        return [ours, SEPARATOR.join(lists)]
    ((_, kind), _), mixed = bodies.session(SDP, [syntax.parse_uri("sip:a@b")])
    digest_values = 'Digest realm="x", nonce="1.2", qop="auth", algorithm=MD5-sess, opaque="o"'
    invite = _request(
        "INVITE",
        "Record-Route: <sip:127.0.0.1;lr>, <sip:p>",
        "Session-Expires: 90;refresher=uas",
        "P-Asserted-Identity: <sip:c@d>",
        "Priv-Answer-Mode: Auto;require",
        f'Authorization: {digest_values}, username="a", uri="u", nc=1, cnonce=c, response="0"',
        body=SDP,
    )
    others = [
        _request("REGISTER", "Path: <sip:p;lr>", "Supported: path"),
        _request("PUBLISH", "Event: poc-settings", body=ours.decode(), kind=settings.CONTENT_TYPE),
        _request("MESSAGE", body="hi", kind="text/plain;charset=latin1"),
        _request("SUBSCRIBE", "Event: conference", "Expires: 9"),
        _request("INVITE", body=mixed.decode(), kind=kind),
        _request("REFER", "Refer-To: <sip:ops@b;method=BYE>"),
        _request("INFO", body="Signal=*", kind="application/dtmf-relay"),
        _request("BYE", 'Reason: SIP;cause=403;text="x"'),
    ]
    focus = "Contact: <sip:ops@127.0.0.1>;isfocus\r\nRecord-Route: <sip:127.0.0.1:5060;lr>"
    answers = [
        f"SIP/2.0 401 No\r\nWWW-Authenticate: {digest_values}\r\n\r\n".encode(),
        b"SIP/2.0 302 No\r\nContact: <sip:b@127.0.0.1>;q=1\r\n\r\n",
        b"SIP/2.0 423 No\r\nMin-Expires: 999\r\n\r\n",
        b"SIP/2.0 200 OK\r\nService-Route: <sip:s;lr>\r\nContact: <sip:h>;expires=1\r\n\r\n",
        f"SIP/2.0 200 OK\r\n{focus}\r\nContent-Type: {bodies.SDP}\r\n\r\n{SDP}".encode(),
    ]
    if target == "sip":
        response = syntax.new_response(_parsed(invite), 401, "t")
        response.headers.add("WWW-Authenticate", digest_values)
        return [invite, *others, bytes(response)]
    if target == "sip_server":
        return [SEPARATOR.join([others[0], invite, _request("ACK"), each]) for each in others]
    notify = _request("NOTIFY", "Subscription-State: active;expires=9", body=lists[0].decode())
    call = [answers[-1], answers[-1]]
    return [
        SEPARATOR.join(pieces)
        for pieces in (answers, [_OK, *call, notify], [_OK, invite, others[2], *call, others[-1]])
    ]


def _parsed(data: bytes) -> Request:
    message = syntax.parse(data)
    assert not isinstance(message, Response)
    return message
