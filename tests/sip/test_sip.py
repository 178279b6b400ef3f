"""Our SIP client against our SIP server, mostly on the simulated network."""

import asyncio
import contextlib
import logging
import re
from random import Random

import pytest

import pocclient
from pocclient import CallRejected, SessionType, State, events, sip
from pocclient.net.udp import UdpSocket
from pocclient.sip.stack import syntax
from pocclient.testing import Network
from tests.support.damage import damage
from tests.support.handset import SETTINGS
from tests.support.sessions import heard, next_event
from tests.support.sip import (
    DIRECTORY,
    HOST,
    WAITING,
    certificate,
    closed_server,
    log_in,
    raw_request,
    talks_to,
)
from tests.support.sound import loud_seconds

pytestmark = pytest.mark.usefixtures("switchboards")
OFFER = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio 4000 RTP/AVP 0\r\n"
SDP = "Content-Type: application/sdp\r\n"


@pytest.fixture
def wire(net):
    """The SIP messages sent, as (time, text)."""
    seen = []

    def note(datagram):
        if b"SIP/2.0" in datagram.data:
            seen.append((datagram.time, datagram.data.decode(errors="replace")))

    net.intercept = note
    return seen


def starting(wire, start):
    return [(time, text) for time, text in wire if text.startswith(start)]


async def test_open_groups_are_kept_apart(net, wire):
    async with (
        sip.serve(tcp=False),
        pocclient.connect(f"sip:ops@{HOST}", name="Ann") as ann,
        pocclient.connect(f"SIP:ops@{HOST}", name="Bob") as bob,
        pocclient.connect(f"sip:other@{HOST}", name="Cy") as cy,
    ):
        assert (await talks_to(ann, bob)).name == "Ann"
        assert cy.stats.packets_received == 0
    invite = starting(wire, "INVITE")[0][1]
    assert "Accept-Contact: *;+g.poc.talkburst;require;explicit\r\n" in invite
    assert re.search(r"Contact: <sip:ann@127.0.0.1:\d+>.*;\+g.poc.talkburst", invite)
    assert "User-Agent: PoC-client/OMA1.0" in invite and len(starting(wire, "BYE")) == 3


async def test_identity_and_rights_are_the_authenticated_ones(net, wire, caplog):
    caplog.set_level(logging.DEBUG)
    async with (
        closed_server(),
        log_in(f"sip:ops@{HOST}", "ann") as ann,
        log_in(f"sip:ops@{HOST}", "bob", name="The Boss") as bob,
    ):
        talker = await talks_to(bob, ann)
        assert (talker.uri, talker.name) == ("sip:bob@example.org", "Bob")
        with pytest.raises(pocclient.FloorDenied, match="dispatcher"):
            await bob.request_for("sip:ann@example.org")
        await ann.press()
        bob.press("preemptive")
        assert (await next_event(bob, events.Queued)).priority == pocclient.Priority.NORMAL
    everything = "".join(text for _, text in wire) + caplog.text
    assert "algorithm=SHA-256" in starting(wire, "INVITE")[1][1] and "-secret" not in everything


async def test_a_private_member():
    async with (
        closed_server(),
        log_in(f"sip:ops@{HOST}", "ann") as ann,
        log_in(f"sip:ops@{HOST}", "bob", private=True) as bob,
    ):
        assert (await talks_to(bob, ann)).anonymous and ann.members == []


@pytest.mark.parametrize(
    ("target", "user", "options", "error", "cause"),
    [
        ("ops", "ann", {"password": "guess"}, pocclient.AuthenticationError, "is wrong"),
        ("ops", "nobody", {}, pocclient.AuthenticationError, "is wrong"),
        ("ops", "ann", {"password": None}, pocclient.AuthenticationError, "wants a password"),
        ("nowhere", "ann", {}, CallRejected, "knows no group"),
        ("ops", "eve", {}, CallRejected, "not a member"),
        ("vault", "ann", {}, pocclient.NegotiationError, "use sips:"),
        ("bob", "ann", {}, CallRejected, "cannot be reached"),
    ],
)
async def test_each_failure_has_its_own_message(target, user, options, error, cause):
    async with closed_server():
        with pytest.raises(error, match=cause):
            async with log_in(f"sip:{target}@{HOST}", user, **options):
                pass


async def test_retransmission_follows_rfc_3261_and_times_out(net, wire):
    net.intercept = lambda datagram, note=net.intercept: note(datagram) or float("inf")
    for register, start, offsets in (
        (False, "INVITE", [0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5]),
        (True, "REGISTER", [0, 0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5]),
    ):
        with pytest.raises(pocclient.NetworkError, match="timed out"):
            async with pocclient.connect(f"sip:ops@{HOST}", register=register):
                pass
        times = [time for time, _ in starting(wire, start)]
        assert [time - times[0] for time in times] == pytest.approx(offsets)


@pytest.mark.parametrize("seed", range(8))
def test_calls_are_set_up_under_loss(seed):
    async def scenario():
        async with (
            closed_server(),
            log_in(f"sip:ops@{HOST}", "ann") as ann,
            log_in(f"sip:ops@{HOST}", "bob") as bob,
        ):
            await asyncio.sleep(40)
            net.loss = net.jitter = 0
            await talks_to(ann, bob)

    net = Network(seed, loss=0.2, duplication=0.2, delay=0.02, jitter=0.05)
    net.run(scenario())


async def test_registrations_and_sessions_are_refreshed(net, wire):
    async with (
        closed_server(),
        log_in(f"sip:ops@{HOST}", "ann") as ann,
        log_in(f"sip:ops@{HOST}", "bob") as bob,
    ):
        await asyncio.sleep(1000)
        await talks_to(ann, bob)
    assert len(starting(wire, "UPDATE")) == 2 * 3 and len(starting(wire, "INVITE")) == 2 * 2
    signed = [each for each in starting(wire, "REGISTER") if 'username="ann"' in each[1]]
    bound_at = [time for time, text in signed if "Expires: 120\r\n" in text]
    assert bound_at == pytest.approx(range(0, 1000, 60), abs=2)
    assert "Expires: 0\r\n" in signed[-1][1]


async def test_a_restarted_server_is_called_again():
    async with contextlib.AsyncExitStack() as clients:
        async with closed_server():
            ann = await clients.enter_async_context(log_in(f"sip:ops@{HOST}", "ann"))
            bob = await clients.enter_async_context(log_in(f"sip:ops@{HOST}", "bob"))
            await ann.press()
        await next_event(ann, events.Reconnecting)
        await asyncio.sleep(40)
        async with closed_server():
            await asyncio.sleep(60)
            assert ann.state is State.NO_PERMISSION
            await talks_to(ann, bob)
            await clients.aclose()


@pytest.mark.parametrize("waiting", WAITING)
async def test_calling_one_user(waiting):
    async with closed_server(), log_in(f"sip:{HOST}", "bob", answer="ask", **waiting) as bob:
        assert bob.state is State.STANDBY

        async def answer():
            call = (await next_event(bob, events.IncomingCall)).call
            assert (call.inviter.name, call.session_type) == ("Ann", SessionType.ONE_TO_ONE)
            await asyncio.sleep(20)
            bob.accept()

        for hanging_up in (False, True):
            answering = asyncio.create_task(answer())
            async with log_in(f"sip:bob@{HOST}", "ann") as ann:
                await answering
                await talks_to(ann, bob)
                assert (await talks_to(bob, ann)).name == "Bob"
                if hanging_up:
                    await bob.hang_up()
                    assert [event async for event in ann.events()] and ann.state is State.CLOSED
            await next_event(bob, events.Disconnected, timeout=1)
            assert bob.state is State.STANDBY


@pytest.mark.parametrize("waiting", WAITING)
@pytest.mark.parametrize(("answer", "status"), [("refuse", 603), ("busy", 486)])
async def test_a_call_is_turned_down(waiting, answer, status):
    async with closed_server(), log_in(f"sip:{HOST}", "bob", answer=answer, **waiting):
        for _ in range(2):
            with pytest.raises(CallRejected) as error:
                async with log_in(f"sip:bob@{HOST}", "ann"):
                    pass
            assert error.value.status == status


@pytest.mark.parametrize("waiting", WAITING)
async def test_giving_up_cancels_the_ringing(net, wire, waiting):
    async with closed_server(), log_in(f"sip:{HOST}", "bob", answer="ask", **waiting) as bob:
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(3), log_in(f"sip:bob@{HOST}", "ann"):
                pass
        await next_event(bob, events.Disconnected, timeout=1)
        assert starting(wire, "CANCEL") and starting(wire, "SIP/2.0 487")


@pytest.mark.parametrize("how", [{"invite": ["bob", "sip:cy@example.org", "eve"]}, {}])
async def test_ad_hoc_and_prearranged_calls(how):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob") as bob,
        log_in(f"sip:{HOST}", "cy", standby=True) as cy,
        log_in(f"sip:{'' if how else 'crew@'}{HOST}", "ann", **how) as ann,
    ):
        for callee in (bob, cy):
            call = (await next_event(callee, events.Connected)).call
            assert call.session_type == (SessionType.AD_HOC if how else SessionType.PREARRANGED)
            assert (call.inviter.name, call.group_name) == ("Ann", None if how else "crew")
        await asyncio.sleep(0.1)
        await talks_to(ann, bob)
        assert loud_seconds(await heard(cy)) > 0.48


@pytest.mark.parametrize("waiting", WAITING)
async def test_dialling_and_hanging_up(net, wire, waiting):
    async with (
        closed_server(),
        log_in(f"sip:ops@{HOST}", "bob") as bob,
        log_in(f"sip:{HOST}", "cy") as cy,
        log_in(f"sip:{HOST}", "ann", answer="refuse", **waiting) as ann,
    ):
        with pytest.raises(CallRejected, match="knows no group"):
            await ann.dial("nowhere")
        for targets, listener in (
            (["ops"], bob),
            (["cy"], cy),
            (["cy", "eve"], cy),
            (["ops"], bob),
        ):
            await ann.dial(*targets)
            await asyncio.sleep(0.1)
            await talks_to(ann, listener)
            await ann.hang_up()
            assert ann.state is State.STANDBY
            await asyncio.sleep(0.1)
    assert bool(starting(wire, "REFER")) == bool(waiting)


async def test_standby_in_a_group():
    async with (
        closed_server(),
        log_in(f"sip:ops@{HOST}", "bob", standby=True) as bob,
        log_in(f"sip:ops@{HOST}", "ann") as ann,
    ):
        assert bob.state is State.STANDBY
        await talks_to(ann, bob)
        await next_event(bob, events.Disconnected)


async def test_a_name_cannot_add_a_header(net, wire):
    name = 'Eve"\r\nX-Evil: 1\r\n\r\n'
    async with (
        sip.serve(tcp=False),
        pocclient.connect(f"sip:{HOST}", user="bob") as bob,
        pocclient.connect(f"sip:bob@{HOST}", user="eve\r\nX-Evil: 2", name=name),
    ):
        assert "X-Evil" in (await next_event(bob, events.Connected)).call.inviter.name
    assert not any(re.search("[\r\n]X-Evil", text) for _, text in wire)


@contextlib.asynccontextmanager
async def raw_client():
    """Yield a function that sends bytes and returns the responses of the next 100 ms."""
    replies = []
    with contextlib.closing(await UdpSocket.bind("127.0.0.1")) as socket:
        socket.on_datagram = lambda data, _: replies.append(data.decode(errors="replace"))

        async def ask(data):
            replies.clear()
            socket.send(data, ("127.0.0.1", 5060))
            await asyncio.sleep(0.1)
            return replies[-1] if replies else "dropped"

        yield ask


LIST = "Content-Type: application/resource-lists+xml\r\n"
ODD_REQUESTS = {
    "folded and compact": (raw_request().replace(b"Call-ID:", b"i :\r\n "), " 200 "),
    "noise": (b"\xff\x00\r\n\r\n", "dropped"),
    "no Call-ID": (raw_request().replace(b"Call-ID", b"X"), "dropped"),
    "short body": (raw_request(body="abc")[:-1], "dropped"),
    "oversized": (raw_request(body="x" * 20000), "dropped"),
    "bare line feed": (raw_request(extra="X: a\nY: b\r\n"), "dropped"),
    "unknown method": (raw_request("DANCE"), " 405 "),
    "no such call": (raw_request("BYE"), " 481 "),
    "nothing to cancel": (raw_request("CANCEL"), " 481 "),
    "extension": (raw_request(extra="Require: 100rel\r\n"), " 420 "),
    "another scheme": (raw_request().replace(b"sip:ops", b"mailto:ops", 1), " 416 "),
    "abilities": (raw_request(), "Supported: timer, "),
    "not an offer": (raw_request("INVITE", extra="c: text/plain\r\n", body="hello"), " 415 "),
    "packed offer": (raw_request("INVITE", extra=SDP + "e: gzip\r\n", body=OFFER), " 415 "),
    "bad SDP": (raw_request("INVITE", extra=SDP, body="hello"), " 488 "),
    "no common codec": (
        raw_request("INVITE", extra=SDP, body=OFFER.replace("P 0", "P 18")),
        "codec",
    ),
    "short timer": (raw_request("INVITE", extra=SDP + "x: 5\r\n", body=OFFER), " 422 "),
    "XML bomb": (raw_request("INVITE", extra=LIST, body="<!DOCTYPE x []><x/>"), " 400 "),
    "registering another": (raw_request("REGISTER"), " 403 "),
}


@pytest.mark.parametrize("case", ODD_REQUESTS)
async def test_odd_requests(case):
    request, outcome = ODD_REQUESTS[case]
    async with sip.serve(tcp=False), raw_client() as ask:
        assert outcome in await ask(request)
        assert re.search(r" 200 OK.*received=127.0.0.1;rport=\d", await ask(raw_request()), re.S)


CONTACT = 'Contact: <sip:raw@192.0.2.1>;q=0.5;+sip.instance="<urn:uuid:1>"\r\n'
CONTROL_PLANE = [
    ("REGISTER", "raw", f"{CONTACT}Expires: 60\r\nPath: <sip:192.0.2.2;lr>\r\n", ""),
    ("SUBSCRIBE", "ops", f"{CONTACT}Event: conference\r\nExpires: 30\r\n", ""),
    ("MESSAGE", "raw", "Content-Type: text/plain\r\n", "Call me"),
    (
        "PUBLISH",
        "raw",
        "Event: poc-settings\r\nContent-Type: application/poc-settings+xml\r\n",
        SETTINGS.format(entity="1", mode="automatic", sessions="0", alerts="0"),
    ),
]


async def test_damaged_requests_and_unfinished_calls_leave_nothing(switchboards):
    random = Random(1)
    kinds = [("INVITE", "ops", SDP, OFFER), ("INVITE", "raw2", SDP, OFFER), *CONTROL_PLANE]
    samples = [raw_request(m, u, n, h, b) for n in range(300) for m, u, h, b in kinds]
    async with sip.serve(tcp=False), raw_client() as ask:
        answers = {(await ask(damage(random, samples)))[:11] for _ in range(1000)}
        assert {"dropped", "SIP/2.0 200", "SIP/2.0 488"} <= answers
        assert "SIP/2.0 500" not in answers
        await asyncio.sleep(70)
        (board,) = switchboards
        assert not (board.focus.seats or board.focus.rooms or board.agent.transactions._servers)


async def test_a_replayed_password_answer_is_refused(net, wire):
    async with closed_server(), raw_client() as ask, log_in(f"sip:ops@{HOST}", "ann"):
        signed = starting(wire, "INVITE")[1][1]
        replay = signed.replace(syntax.parse(signed.encode()).call_id, "other")
        assert re.search(" 401 .*stale=true", await ask(replay.encode()), re.S)


async def test_a_client_takes_calls_only_from_its_server(net):
    async with sip.serve(tcp=False), pocclient.connect(f"sip:{HOST}", user="bob") as bob:
        replies = []
        with contextlib.closing(await UdpSocket.bind("127.0.0.2")) as stranger:
            stranger.on_datagram = lambda data, _: replies.append(data)
            stranger.send(
                raw_request("INVITE", extra=SDP, body=OFFER), bob._signalling.uplink.flow.local
            )
            await asyncio.sleep(1)
        assert b" 403 " in replies[0] and bob.state is State.STANDBY


async def test_an_open_server_stays_on_loopback():
    with pytest.raises(pocclient.InvalidArgument, match="list of users"):
        async with sip.serve("192.0.2.1"):
            pass


@pytest.mark.loopback
async def test_tcp_and_tls(tmp_path):
    tls, ca = certificate(tmp_path / "ours.pem"), tmp_path / "ours.pem"
    certificate(tmp_path / "other.pem", "elsewhere")
    async with sip.serve(port=0, tls_port=0, tls=tls, directory=DIRECTORY) as server:
        secure = server.tls_address.replace("127.0.0.1", "localhost")
        async with (
            log_in(f"sips:ops@{secure}", "ann", ca=ca) as ann,
            log_in(f"sip:ops@{server.address};transport=tcp", "bob") as bob,
            log_in(f"sip:{server.address}", "cy") as cy,
        ):
            assert ann.encrypted and not bob.encrypted
            await talks_to(ann, bob)
            # An encrypted call is not put through to somebody who could only take it in the clear.
            with pytest.raises(CallRejected, match="cannot be reached"):
                async with log_in(f"sips:cy@{secure}", "ann", ca=ca):
                    pass
            assert cy.state is State.STANDBY
        async with (
            log_in(f"sips:{secure}", "bob", ca=ca) as bob,
            log_in(f"sips:bob@{secure}", "ann", ca=ca) as ann,
        ):
            await talks_to(ann, bob)
            assert bob.encrypted
        for host, trusted in ((secure, tmp_path / "other.pem"), (server.tls_address, ca)):
            with pytest.raises(pocclient.NetworkError, match="certificate"):
                async with log_in(f"sips:ops@{host}", "ann", ca=trusted):
                    pass
