"""The gateway's guards and its socket, on loopback, with a script in place of the page."""

import asyncio
import contextlib
import signal
import subprocess

import aiohttp
import pytest

import pocclient
from pocclient import InvalidArgument, NetworkError, events, sip, web
from pocclient.server import Rights, serve
from pocclient.web import lobby, visitor
from pocclient.web.rtc import Peer

from ..support.processes import threaded
from ..support.programs import POC, free_port, poc, running
from ..support.sessions import next_event
from ..support.sip import certificate

pytestmark = pytest.mark.loopback

NOWHERE = "127.0.0.1:9"
"""For tests in which nobody joins."""
PUBLIC = "https://radio.example.org"
OFFER = "\r\n".join(
    [
        "v=0",
        "o=- 1 1 IN IP4 127.0.0.1",
        "s=-",
        "t=0 0",
        "m=audio 9 UDP/TLS/RTP/SAVPF 111",
        "c=IN IP4 0.0.0.0",
        "a=mid:0",
        "a=ice-ufrag:page",
        "a=ice-pwd:" + "p" * 24,
        "a=fingerprint:sha-256 " + ":".join(["AB"] * 32),
        "a=setup:actpass",
        "a=sendrecv",
        "a=rtcp-mux",
        "a=rtpmap:111 opus/48000/2",
        "",
    ]
)
TEAM = sip.Directory(
    users={"ann": sip.User("apple", "Ann"), "bob": sip.User("berry"), "eve": sip.User("elder")},
    groups={"ops": sip.Group(members={"ann": Rights(), "bob": Rights()})},
)


@pytest.fixture(autouse=True)
def webrtc_on_loopback(monkeypatch):
    monkeypatch.setattr("aioice.ice.get_host_addresses", lambda **_: ["127.0.0.1"])
    monkeypatch.setattr(lobby, "FAILURE_PAUSE", 0)


class Page:
    def __init__(self, socket):
        self.socket, self.view = socket, {}

    async def send(self, kind, **values):
        await self.socket.send_json({"type": kind, **values})

    async def until(self, *kinds):
        while (message := await self.socket.receive_json())["type"] not in kinds:
            self.view |= message.get("changes", {})
        return message

    async def join(self, **values):
        await self.send("join", **{"offer": OFFER} | values)
        return await self.until("welcome", "closed")

    async def sees(self, **wanted):
        while any(self.view.get(key) != value for key, value in wanted.items()):
            self.view |= (await self.until("view"))["changes"]


@contextlib.asynccontextmanager
async def page(url):
    async with (
        aiohttp.ClientSession() as http,
        http.ws_connect(f"{url}socket", origin=url.rstrip("/")) as socket,
    ):
        yield Page(socket)


@contextlib.asynccontextmanager
async def open_group(**options):
    async with (
        serve(port=0) as server,
        pocclient.connect(server.address, name="Bob") as bob,
        web.serve(server.address, port=0, **options) as gateway,
    ):
        yield gateway, bob


async def get(url, **headers):
    async with aiohttp.ClientSession() as http, http.get(url, headers=headers, ssl=False) as reply:
        await reply.read()
        return reply


async def socket_status(url, **headers):
    try:
        async with (
            aiohttp.ClientSession() as http,
            http.ws_connect(f"{url}socket", headers=headers, ssl=False),
        ):
            return 101
    except aiohttp.WSServerHandshakeError as error:
        return error.status


async def test_every_answer_has_the_security_policy_and_only_the_page_is_served():
    async with web.serve(NOWHERE, port=0) as gateway:
        assert gateway.url.startswith("http://127.0.0.1:")
        for path, status in {"": 200, "talk.js": 200, "%2e%2e/link.py": 404, "socket": 403}.items():
            reply = await get(gateway.url + path)
            policy = reply.headers["Content-Security-Policy"]
            assert reply.status == status
            assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
            assert "unsafe" not in policy and "*" not in policy


async def test_only_our_own_names_are_answered():
    async with web.serve(NOWHERE, port=0) as gateway:
        for host in "localhost:1", "LOCALHOST", "[::1]:8080":
            assert (await get(gateway.url, Host=host)).status == 200, host
        for host in "example.org", "localhost.example.org", "example.org@localhost", "[", "":
            assert (await get(gateway.url, Host=host)).status == 403, host
        rebound = {"Host": "example.org", "Origin": "http://example.org"}
        assert await socket_status(gateway.url, **rebound) == 403


async def test_only_our_own_page_may_open_a_socket():
    async with web.serve(NOWHERE, port=0) as gateway:
        ours = gateway.url.rstrip("/")
        assert await socket_status(gateway.url, Origin=ours) == 101
        assert await socket_status(gateway.url) == 403
        for origin in "https://example.org", "null", "http://127.0.0.1:1", f"{ours}.example.org":
            assert await socket_status(gateway.url, Origin=origin) == 403, origin


async def test_behind_a_proxy_only_its_https_origin_is_ours():
    url = f"http://127.0.0.1:{(port := free_port())}/"
    async with web.serve(NOWHERE, port=port, public_url=f"{PUBLIC}:443/ptt") as gateway:
        assert gateway.url == f"{PUBLIC}/ptt/"
        assert await socket_status(url, Origin=PUBLIC, Host="radio.example.org") == 101
        assert await socket_status(url, Origin=PUBLIC) == 101
        for host in "radio.example.org", "192.0.2.1":
            assert await socket_status(url, Origin=f"http://{host}", Host=host) == 403


async def test_with_a_certificate_its_names_are_ours(tmp_path):
    certificate(tmp_path / "both.pem", "radio.example.org")
    async with web.serve(NOWHERE, port=0, cert=tmp_path / "both.pem") as gateway:
        assert gateway.url.startswith("https://127.0.0.1:")
        assert await socket_status(gateway.url, Origin=PUBLIC, Host="radio.example.org") == 101
        assert (await get(gateway.url, Host="other.example.org")).status == 403


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"host": "0.0.0.0"}, "needs TLS"),
        ({"host": ""}, "needs TLS"),
        ({"host": "0.0.0.0", "public_url": "http://radio.example.org"}, "not an https one"),
        ({"cert": "missing.pem"}, "No such file"),
        ({"cert": __file__}, "not a pair in PEM"),
        ({"key": __file__}, "needs its certificate"),
        ({"stun": "a b"}, "no STUN server"),
        ({"password": "apple"}, "Leave out password"),
        ({"codec": "mp3"}, "mp3"),
        ({"max_visitors": 0}, "at least 1"),
    ],
)
async def test_a_bad_setting_is_refused_before_anything_listens(options, cause):
    with pytest.raises(InvalidArgument, match=cause):
        await web.serve(NOWHERE, port=0, **options).__aenter__()


async def test_a_port_in_use_is_named():
    async with web.serve(NOWHERE, port=(port := free_port())):
        with pytest.raises(NetworkError, match=f"port {port}: address already in use"):
            await web.serve(NOWHERE, port=port).__aenter__()


async def test_no_stun_server_or_address_of_the_pages_choice_is_contacted():
    peer = Peer(None)
    await peer.answer(f"{OFFER}a=candidate:1 1 udp 1 127.0.0.1 {free_port()} typ srflx\r\n")
    ice = peer._transceiver.sender.transport.transport
    assert (ice._connection.stun_server, ice.getRemoteCandidates()) == (None, [])
    await peer.close()
    async with web.serve(NOWHERE, port=0) as gateway, page(gateway.url) as ann:
        assert (await ann.until("hello"))["stun"] is None


async def test_visitors_are_bounded_and_a_place_comes_free():
    async with open_group(max_visitors=1) as (gateway, bob):
        async with page(gateway.url) as ann, page(gateway.url) as cat:
            assert (await ann.join(name="Ann"))["type"] == "welcome"
            refusal = await cat.join(name="Cat")
            assert "full" in refusal["message"] and refusal["remedy"] == "retry"
            assert [str(each) for each in gateway.visitors] == ["Ann"]
        await next_event(bob, events.MemberLeft)
        while gateway.visitors or gateway._lobby._stays:
            await asyncio.sleep(0.01)
        async with page(gateway.url) as cat:
            assert (await cat.join(name="Cat"))["type"] == "welcome"


async def test_one_address_can_keep_only_a_few_sockets_waiting():
    async with web.serve(NOWHERE, port=0) as gateway, contextlib.AsyncExitStack() as stack:
        pages = [await stack.enter_async_context(page(gateway.url)) for _ in range(4)]
        greetings = [(await each.until("hello", "closed"))["type"] for each in pages]
        assert greetings == ["hello", "hello", "hello", "closed"]


async def test_a_page_that_falls_silent_loses_the_floor():
    async with open_group() as (gateway, bob), page(gateway.url) as ann:
        await ann.join(name="Ann")
        await ann.send("press", number=7, at=0)
        assert str((await next_event(bob, events.Taken)).talker) == "Ann"
        await ann.sees(ended=7, state="no_permission")
        await next_event(bob, events.Idle)


async def test_a_lost_page_releases_the_floor_and_comes_back_to_the_same_session(monkeypatch):
    monkeypatch.setattr("pocclient.web.keying.PATIENCE", 3600)
    async with open_group() as (gateway, bob):
        async with page(gateway.url) as ann:
            ticket = (await ann.join(name="Ann"))["ticket"]
            await ann.send("press", number=1, at=0)
            await next_event(bob, events.Taken)
            ann.socket._response.connection.transport.abort()
            await ann.socket.receive()
        await next_event(bob, events.Idle, timeout=3.5)  # The server's own time-out is 4 s.
        before = gateway.visitors
        async with page(gateway.url) as ann:
            assert (await ann.join(ticket=ticket))["ticket"] == ticket
            await ann.sees(me="Ann", state="no_permission", members=["Bob"])
            assert gateway.visitors == before
            monkeypatch.setattr(visitor, "LINGER", 0)
            await ann.socket.close(code=4000)
        await next_event(bob, events.MemberLeft)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        "[" * 20_000,
        '{"type": []}',
        '{"type": "dial"}',
        '{"type": "press"}',
        '{"type": "press", "number": true, "at": 0}',
        '{"type": "release", "at": NaN}',
        '{"type": "join", "offer": "", "name": "\\ud800"}',
    ],
    ids=lambda text: text[:30],
)
async def test_a_message_that_makes_no_sense_ends_the_visit(text, caplog):
    async with open_group() as (gateway, _), page(gateway.url) as ann:
        await ann.join()
        await ann.socket.send_str(text)
        assert "did not understand" in (await ann.until("closed"))["message"]
    assert not caplog.records


@pytest.mark.parametrize(
    "offer",
    [
        "",
        "m=audio x",
        OFFER.replace("m=audio", "m=video"),
        OFFER.replace("opus/48000/2", "speex/8000"),
        OFFER.replace("sendrecv", "recvonly"),
        OFFER + OFFER.partition("t=0 0\r\n")[2],
    ],
    ids=range(6),
)
async def test_an_offer_that_is_not_one_opus_stream_is_refused(offer, caplog):
    async with open_group() as (gateway, _), page(gateway.url) as ann:
        assert "sound cannot be used" in (await ann.join(offer=offer))["message"]
    assert not caplog.records


async def test_in_a_closed_group_visitors_are_who_they_prove_to_be(caplog):
    async def join(**identity):
        async with page(gateway.url) as visitor:
            answer = await visitor.join(**identity)
            if answer["type"] == "welcome":
                assert [each.uri.partition("@")[0] for each in gateway.visitors] == ["sip:ann"]
            return answer.get("remedy"), answer.get("message")

    async with (
        sip.serve(port=0, directory=TEAM) as server,
        web.serve(f"sip:ops@{server.address}", port=0) as gateway,
    ):
        assert await join(name="Ann") == ("log in", "")
        remedy, message = await join(user="ann", password="pear")
        assert remedy == "log in" and "wrong" in message
        assert "no @" in (await join(user="sip:ann@127.0.0.1", password="apple"))[1]
        assert (await join(user="eve", password="elder"))[0] == "stop"
        assert await join(user="ann", password="apple", name="Bob") == (None, None)
    assert "ann failed to log in from 127.0.0.1" in caplog.text and "pear" not in caplog.text


async def test_an_absent_server_is_told_and_tried_again():
    target = f"sip:ops@127.0.0.1:{free_port()};transport=tcp"
    async with web.serve(target, port=0) as gateway, page(gateway.url) as ann:
        assert (await ann.join())["remedy"] == "retry"


def test_the_command_keeps_the_owners_login_from_visitors(tmp_path, monkeypatch):
    async def visit(url):
        async with page(url) as guest:
            return (await guest.until("hello"))["title"], (await guest.join())["remedy"]

    with threaded(sip.serve(port=0, directory=TEAM)) as (server, _):
        (tmp_path / "password").write_text("apple")
        (tmp_path / "config.toml").write_text(
            f'[web]\nport = 0\n[channels.night]\ntarget = "sip:ops@{server.address}"\n'
            'user = "ann"\npassword_file = "password"\n'
        )
        monkeypatch.setenv("POC_CONFIG", str(tmp_path / "config.toml"))
        monkeypatch.setenv("POC_PASSWORD", "apple")
        with running(*POC, "web", "night", stderr=subprocess.PIPE) as process:
            url = process.stdout.readline().split()[-1]
            assert asyncio.run(visit(url)) == ("night", "log in")
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 0
            assert "Traceback" not in process.stderr.read()


def test_the_command_refuses_to_serve_the_network_in_the_clear():
    result = poc("web", NOWHERE, "--host", "0.0.0.0", "--port", 0)
    assert result.returncode == 2 and "needs TLS" in result.stderr
