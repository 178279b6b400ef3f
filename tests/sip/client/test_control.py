"""The client's half of the PoC control plane, against a scripted server."""

import asyncio
import contextlib
import re

import pytest

import pocclient
from pocclient import CallRejected, InvalidArgument, SessionType, State, events
from tests.support.scripted_sip import SDP, SipPeer, dialog_of
from tests.support.sessions import next_event
from tests.support.sip import HOST


@contextlib.asynccontextmanager
async def registered(script=lambda request: False, **options):
    """Yield the server, a session that waits for calls there, and its contact."""
    async with (
        SipPeer(script) as peer,
        pocclient.connect(f"sip:{HOST}", user="bob", **options) as session,
    ):
        yield peer, session, (await peer.wait("REGISTER")).contact


def published(request):
    barring = re.search('session-barring active="(.*?)"', request.body)[1]
    return barring, re.search("<answer-mode>(.*?)<", request.body)[1], request["SIP-If-Match"]


async def test_settings_are_published_changed_refreshed_and_withdrawn():
    def script(request):
        count = len(peer.got("PUBLISH")) if request.method == "PUBLISH" else 0
        return count and not request.reply(
            412 if count == 3 else 200, f"SIP-ETag: t{count}", "Expires: 80"
        )

    async with SipPeer(script) as peer, pocclient.connect(f"sip:{HOST}", user="bob") as bob:
        first = await peer.wait("PUBLISH")
        await asyncio.sleep(1)
        bob.do_not_disturb, bob.answer = True, "ask"
        await asyncio.sleep(45)
    *others, last = peer.got("PUBLISH")
    assert [published(each) for each in others] == [
        ("false", "automatic", ""),
        *(("true", "manual", tag) for tag in ("t1", "t2", "")),
    ]
    assert (first.uri, first["Event"]) == ("sip:bob@127.0.0.1", "poc-settings")
    assert (last["Expires"], last["SIP-If-Match"], last.body) == ("0", "t4", "")


async def test_refused_features_are_done_without_and_not_asked_for_again():
    def script(request):
        if request.method == "INVITE":
            return not peer.agree(request, f"Contact: <sip:ops@{HOST}>;isfocus")
        return request.method in ("PUBLISH", "SUBSCRIBE") and not request.reply(489)

    async with registered(script, do_not_disturb=True) as (peer, bob, contact):
        assert (await peer.ask("INVITE", contact, body=SDP)).code == 486
        await bob.dial("ops")
        await asyncio.sleep(1000)
        assert bob.state is State.NO_PERMISSION
    assert len(peer.got("PUBLISH")) == len(peer.got("SUBSCRIBE")) == 1


@pytest.mark.parametrize(
    ("policy", "header", "outcome"),
    [
        ("accept", "Answer-Mode: Manual", 200),
        ("accept", "Answer-Mode: Manual;require", "rings"),
        ("accept", "Priv-Answer-Mode: manual ; Require", "rings"),
        ("accept", "Answer-Mode: Auto;require", 200),
        ("ask", "Answer-Mode: Auto", "rings"),
        ("ask", "Answer-Mode: Auto;require", 403),
        ("ask", "Priv-Answer-Mode: Auto;require", 200),
        ("ask", "P-Alerting-Mode: MAO", 200),
        ("refuse", "Priv-Answer-Mode: Auto", 603),
    ],
)
async def test_answer_modes(policy, header, outcome):
    async with registered(answer=policy) as (peer, bob, contact):
        asking = asyncio.create_task(
            peer.ask("INVITE", contact, header, "Require: answermode", body=SDP)
        )
        await asyncio.sleep(1)
        assert ("rings" if bob.state is State.RINGING else asking.result().code) == outcome
        bob.accept()
        assert (await asking).code == (200 if outcome == "rings" else outcome)


ASSERTED = 'P-Asserted-Identity: <tel:+1555>, "Ann" <sip:ann@example.org>'
IN_GROUP = ["Contact: <sip:g@127.0.0.1;session=chat>", "Referred-By: <sip:cy@example.org>"]


@pytest.mark.parametrize(
    ("port", "headers", "who"),
    [
        (5060, [ASSERTED, "Referred-By: <sip:boss@example.org>"], "Ann"),
        (5060, [ASSERTED, "Privacy: id"], "anonymous"),
        (5060, ["P-Asserted-Identity: <sip:eve@example.org>", *IN_GROUP], "sip:cy@example.org"),
        (5061, [ASSERTED, "Priv-Answer-Mode: Auto"], "sip:eve@example.org"),
    ],
)
async def test_an_asserted_identity_is_believed_only_from_the_server(port, headers, who):
    async with registered(answer="ask") as (server, bob, contact), SipPeer(port=5061) as stranger:
        peer = server if port == 5060 else stranger
        asking = asyncio.create_task(peer.ask("INVITE", contact, *headers, body=SDP))
        assert str((await next_event(bob, events.IncomingCall)).call.inviter) == who
        bob.refuse()
        await asking


async def test_alerts_go_both_ways_and_pass_do_not_disturb():
    def script(request):
        return request.uri.startswith("sip:cy@") and not request.reply(480)

    async with registered(script, do_not_disturb=True) as (peer, bob, contact):
        await bob.alert("ann", text="Tür 3")
        sent = await peer.wait("MESSAGE")
        assert (sent.uri, sent.body) == (f"sip:ann@{HOST}", "Tür 3")
        assert sent["Accept-Contact"] == "*;+g.poc.talkburst;require;explicit"
        with pytest.raises(CallRejected, match="cannot be reached"):
            await bob.alert("cy")
        with pytest.raises(InvalidArgument, match="500 characters"):
            await bob.alert("ann", text="x" * 501)
        typing = await peer.ask(
            "MESSAGE", contact, body="<x/>", kind="application/im-iscomposing+xml"
        )
        taken = await peer.ask("MESSAGE", contact, ASSERTED, body="é" * 900, kind="text/plain")
        alerted = await next_event(bob, events.Alerted)
        assert (typing.code, taken.code) == (415, 200)
        assert (alerted.talker.name, alerted.text) == ("Ann", "é" * 500)


def as_focus(request):
    if request.method == "INVITE":
        request.reply(200, f"Contact: <sip:ops@{HOST};session=prearranged>;isfocus", body=SDP)
    return request.method in ("INVITE", "SUBSCRIBE")


async def test_the_list_of_members_follows_the_conference():
    async def notify(version, state, **users):
        body = "".join(f'<user entity="sip:{n}@realm" state="{s}"/>' for n, s in users.items())
        body = f'<conference-info version="{version}" state="{state}"><users state="{state}">{body}'
        headers = ("Event: conference", "Subscription-State: active;expires=600")
        content = {"body": body + "</users></conference-info>", "kind": first["Accept"]}
        await peer.ask("NOTIFY", first.contact, *headers, within=dialog_of(first), **content)
        return [member.uri[4:-6] for member in bob.members]

    async with registered(as_focus) as (peer, bob, _):
        await bob.dial("ops")
        assert (bob.call.session_type, bob.call.group_uri) == (
            SessionType.PREARRANGED,
            "sip:ops@127.0.0.1",
        )
        first = await peer.wait("SUBSCRIBE")
        assert await notify(1, "full", ann="full", bob="full") == ["ann"]
        first.reply(200, "Expires: 600")
        assert await notify(2, "partial", cy="full", ann="deleted") == ["cy"]
        assert (await next_event(bob, events.MemberLeft)).talker.uri == "sip:ann@realm"
        peer.script = lambda request: False
        assert await notify(4, "partial", di="full") == ["cy"]
        assert (await peer.wait("SUBSCRIBE", 2)).time < first.time + 1
        assert await notify(5, "full", di="full") == ["di"]
        assert 290 < (await peer.wait("SUBSCRIBE", 3)).time - first.time < 310
        await bob.hang_up()
        assert (await peer.wait("SUBSCRIBE", 4))["Expires"] == "0" and not bob.members


async def test_a_call_to_several_says_that_it_is_ad_hoc():
    async with registered() as (peer, bob, _):
        await bob.dial("ann", "cy")
        assert (await peer.wait("INVITE")).uri == f"sip:poc@{HOST};session=adhoc"


@pytest.mark.parametrize("press", [True, False])
async def test_a_call_started_by_a_press_may_get_the_floor_in_its_answer(press):
    granted = SDP + "a=fmtp:TBCP tb_granted=1\r\n"

    def script(request):
        return request.method == "INVITE" and not peer.agree(request, body=granted)

    async with registered(script) as (peer, bob, _):
        for count in (1, 2):
            await bob.dial("ops", press=press)
            assert f"tb_granted={press:d}" in (await peer.wait("INVITE", count)).body
            assert (bob.state is State.HAS_PERMISSION) == press
            await bob.hang_up()


async def test_a_client_that_is_dropped_by_its_registrar_asks_once_and_says_why():
    async with registered() as (peer, bob, contact):
        peer.script = lambda request: not request.reply(403, 'Warning: 399 x "You were kicked"')
        await peer.ask("NOTIFY", contact, "Event: reg", "Subscription-State: terminated")
        assert "kicked" in str((await next_event(bob, events.Closed, timeout=0.1)).error)


@pytest.mark.parametrize(
    ("method", "body", "code"), [("INVITE", "", 488), ("BYE", "", 481), ("PUBLISH", "x", 405)]
)
async def test_what_a_client_cannot_take_leaves_it_on_standby(method, body, code):
    async with registered() as (peer, bob, contact):
        assert (await peer.ask(method, contact, body=body)).code == code
        assert bob.state is State.STANDBY
