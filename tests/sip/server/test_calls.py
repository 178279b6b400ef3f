"""How the server puts calls through: who rings, in what mode, and what the caller is told."""

import asyncio
import re
from dataclasses import replace

import pytest

import pocclient
from pocclient import CallRejected, State, events, sip, tbcp
from tests.support.handset import Handset, as_proxy
from tests.support.sessions import heard, next_event, now, speak
from tests.support.sip import DIRECTORY, HOST, closed_server, log_in, talks_to
from tests.support.sound import loud_seconds, tone

pytestmark = pytest.mark.usefixtures("switchboards")
PRESSED = "a=fmtp:TBCP queuing=1; tb_priority=1; tb_granted=1\r\n"


@pytest.mark.parametrize("attended", [{}, {"standby": True}])
@pytest.mark.parametrize("left", [{}, {"standby": True}])
async def test_all_of_a_users_devices_ring_at_once(attended, left):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob", answer="ask", **attended) as bob,
        log_in(f"sip:{HOST}", "bob", answer="ask", **left) as other,
        log_in(f"sip:{HOST}", "ann") as ann,
    ):
        dialling = asyncio.create_task(ann.dial("bob"))
        for device in (other, bob):
            await next_event(device, events.IncomingCall, timeout=1)
        bob.accept()
        await dialling
        await next_event(other, events.Disconnected, timeout=1)
        await talks_to(ann, bob)


async def test_of_two_that_answer_together_one_gets_the_call():
    async with closed_server() as server, Handset("bob") as one, Handset("bob") as two:
        await one.register(), await two.register()
        async with log_in(f"sip:bob@{HOST}", "ann"):
            await asyncio.sleep(1)
            assert len(one.got("BYE") + two.got("BYE")) == 1
            assert len(server.status().groups[0].members) == 2


async def test_declining_on_one_device_stops_the_others():
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob", answer="refuse"),
        Handset("bob", waits=True) as desk,
        Handset("ann") as ann,
    ):
        await desk.register()
        assert (await ann.call("bob")).code == 603
        await desk.wait("CANCEL")


@pytest.mark.parametrize(
    ("caller", "published", "asked", "passed_on"),
    [
        ("cy", "automatic", "Subject: nothing", ["Answer-Mode: Auto"]),
        ("cy", "automatic", "Answer-Mode: Manual;require", ["Answer-Mode: Manual;require"]),
        ("cy", "automatic", "P-Alerting-Mode: Manual", ["Answer-Mode: Manual"]),
        ("cy", "manual", "Answer-Mode: Auto", []),
        ("cy", "manual", "Priv-Answer-Mode: Auto", []),
        ("cy", "manual", "Priv-Answer-Mode: Auto;require", 403),
        ("ann", "manual", "Priv-Answer-Mode: Auto", ["Priv-Answer-Mode: Auto"]),
        ("ann", "manual", "P-Alerting-Mode: MAO", ["Priv-Answer-Mode: Auto"]),
    ],
)
async def test_answer_modes_and_that_only_a_dispatcher_overrides(
    caller, published, asked, passed_on
):
    async with closed_server(), Handset("bob") as bob, Handset(caller) as phone:
        await bob.register(), await bob.publish(mode=published)
        response = await phone.call("bob", asked)
        if passed_on == 403:
            assert response.code == 403 and not bob.got("INVITE")
            return
        (invite,) = bob.got("INVITE")
        assert [": ".join(pair) for pair in invite.headers if "Mode" in pair[0]] == passed_on
        assert f"<sip:{caller}@example.org>" in invite["P-Asserted-Identity"]
        assert ";session=1-1>" in invite["Contact"] and ";session=1-1>" in response["Contact"]
        assert not response["P-Answer-State"]


async def test_answer_modes_on_a_pre_established_session():
    async with closed_server(), Handset("ann") as ann:
        async with log_in(f"sip:{HOST}", "bob", standby=True, answer="accept"):
            await asyncio.sleep(1)
            assert (await ann.call("bob", "Answer-Mode: Manual;require")).code == 403
        async with log_in(f"sip:{HOST}", "bob", standby=True, answer="ask") as bob:
            assert (await ann.call("bob", "Priv-Answer-Mode: Auto")).code == 200
            assert bob.call.manual_answer_override


@pytest.mark.parametrize("answers_after", [0.5, 3], ids=["in the burst", "after the caller left"])
async def test_speech_is_kept_until_a_promised_callee_is_there(answers_after):
    async with closed_server(), Handset("bob", waits=True) as bob, Handset("ann") as ann:
        await bob.register(), await bob.publish(mode="automatic")
        call = await ann.call("bob", floor=PRESSED)
        assert call["P-Answer-State"] == "Unconfirmed" and "tb_granted=1" in call.body
        asyncio.get_running_loop().call_later(answers_after, bob.answer, bob.got("INVITE")[0])
        await ann.talk(100, asks=False)
        await ann.request("BYE", "bob", within=call)
        await bob.wait("BYE")
        assert [packet.payload[0] for packet in bob.heard] == list(range(100))
        assert [type(message) for message in bob.told] == [tbcp.Taken, tbcp.Idle]


@pytest.mark.parametrize("codec", [None, "g722"])
async def test_kept_speech_reaches_our_client_in_its_own_codec(net, codec):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob", codec=codec) as bob,
        log_in(f"sip:{HOST}", "ann") as ann,
    ):
        await asyncio.sleep(1)
        net.intercept = lambda datagram: (
            1.5 * datagram.data.startswith(b"INVITE sip:bob@127.0.0.1:2")
        )
        began = now()
        await ann.dial("bob", press=True)
        assert now() < began + 1 and ann.state is State.HAS_PERMISSION
        await speak(ann, tone(2))
        ann.release()
        assert loud_seconds(await heard(bob)) == pytest.approx(2, abs=0.03)
        await asyncio.sleep(3)
        await talks_to(ann, bob)
        await talks_to(bob, ann)


async def test_a_broken_promise_is_told_and_a_patient_caller_gets_none():
    async with closed_server(), Handset("bob", waits=True) as bob, Handset("ann") as ann:
        await bob.register(), await bob.publish(mode="automatic")
        assert (await ann.call("bob"))["P-Answer-State"] == "Unconfirmed"
        bob.got("INVITE")[0].reply(486)
        assert "cause=486" in (await ann.wait("BYE"))["Reason"]
        with pytest.raises(CallRejected, match="cannot be reached"):
            async with log_in(f"sip:bob@{HOST}", "cy"):
                pass


async def test_kept_speech_goes_to_whichever_device_answers():
    async with (
        closed_server(),
        Handset("bob", "gone", waits=True) as gone,
        Handset("bob", waits=True) as desk,
        Handset("ann") as ann,
    ):
        await gone.register(), await desk.register()
        await gone.publish(mode="automatic", entity="gone")
        await ann.call("bob")
        await ann.talk(10)
        desk.answer(desk.got("INVITE")[0])
        await asyncio.sleep(2)
        assert len(desk.heard) == 10 and gone.got("CANCEL")


async def test_a_promise_from_a_server_further_on_is_passed_back():
    async with closed_server(), Handset("bob", waits=True) as bob, Handset("ann") as ann:
        await bob.register()
        calling = asyncio.create_task(ann.call("bob"))
        (await bob.wait("INVITE")).reply(183, "P-Answer-State: Unconfirmed")
        assert (await calling)["P-Answer-State"] == "Unconfirmed"


@pytest.mark.parametrize(
    ("name", "kind", "granted"),
    [("bob", "1-1", True), ("crew", "prearranged", True), ("ops", "chat", False)],
)
async def test_a_call_is_a_request_for_the_floor_if_somebody_would_hear(name, kind, granted):
    async with closed_server(), Handset("bob") as bob, Handset("ann") as ann:
        await bob.register()
        call = await ann.call(name, floor=PRESSED)
        assert f";session={kind}>" in call["Contact"] and ("tb_granted=1" in call.body) == granted
        await ann.talk(5, asks=False)
        assert len(bob.heard) == 5 * granted


async def test_a_private_caller_is_not_named():
    async with closed_server(), Handset("bob") as bob, Handset("ann") as ann:
        await bob.register()
        await ann.call("bob", "Privacy: id")
        assert not re.search(r"(?i)\bann\b", str(bob.got("INVITE")[0].headers))


@pytest.mark.parametrize(
    ("replies", "outcome"),
    [
        ([200], "1-1"),
        ([100, 486], 486),
        ([100, 480], 480),
        ([180, 500], 480),
        ([404], "chat"),
        ([480], "chat"),
        ([100, 482], "chat"),
        ([407], "chat"),
        ([], "chat"),
    ],
)
async def test_an_open_server_asks_the_proxy_whether_a_name_is_a_user(replies, outcome):
    async with sip.serve(tcp=False), Handset("ann", headers=as_proxy()) as proxy:

        def script(request):
            for code in replies if request.method == "INVITE" else ():
                proxy.answer(request) if code == 200 else request.reply(code)
            return request.method == "INVITE"

        proxy.script = script
        response = await proxy.call("bob")
        if isinstance(outcome, int):
            assert response.code == outcome
        else:
            assert f";session={outcome}>" in response["Contact"]
        if outcome == "chat":
            assert (await proxy.call("bob")).code == 200 and len(proxy.got("INVITE")) == 1


@pytest.mark.parametrize(("proxies", "code"), [(["127.0.0.2"], 200), ([], 480)])
async def test_a_closed_server_seeks_users_only_through_its_own_proxies(proxies, code):
    async with (
        sip.serve(tcp=False, directory=replace(DIRECTORY, proxies=proxies)),
        Handset("ann", host="127.0.0.2", headers=as_proxy()) as proxy,
    ):
        assert (await proxy.request("MESSAGE", "bob")).code == code
        assert (await proxy.call("bob")).code == code
        sought = [request.uri for request in proxy.got("INVITE") + proxy.got("MESSAGE")]
        assert sought == ["sip:bob@example.org"] * 2 * len(proxies)


async def test_our_own_request_is_not_taken_from_a_proxy():
    async with sip.serve(tcp=False), Handset("ann", headers=as_proxy()) as proxy:
        await proxy.call("bob")
        looped = f"User-Agent: {proxy.got('INVITE')[0]['User-Agent']}"
        assert (await proxy.call("bob", looped)).code == 482


async def test_over_ipv6():
    async with (
        sip.serve("::1", tcp=False) as server,
        pocclient.connect(f"sip:{server.address}", user="bob") as bob,
        pocclient.connect(f"sip:bob@{server.address}", user="ann") as ann,
    ):
        await talks_to(ann, bob)
        await ann.hang_up()
        await next_event(bob, events.Disconnected, timeout=1)
        assert bob.state is State.STANDBY and server.status().reachable[0].address.startswith(
            "[::1]:"
        )


async def test_a_bye_ends_a_call_that_still_rings():
    async with closed_server(), Handset("bob", waits=True) as bob, Handset("ann") as ann:
        await bob.register()
        calling = asyncio.create_task(ann.call("bob"))
        await asyncio.sleep(1)
        (ringing,) = [each for each in ann.seen if each.code == 180]
        assert "session=1-1" in ringing.contact
        assert (await ann.request("BYE", "bob", within=ringing)).code == 200
        assert (await calling).code == 487 and (await bob.wait("CANCEL")).time < 2


async def test_a_refer_that_rings_is_reported_meanwhile():
    async with closed_server(), Handset("bob", waits=True) as bob, Handset("ann") as ann:
        await bob.register()
        line = await ann.call("poc")
        accepted = await ann.request("REFER", "poc", "Refer-To: <sip:bob@h>", within=line)
        trying = await ann.wait("NOTIFY")
        bob.got("INVITE")[0].reply(603)
        declined = await ann.wait("NOTIFY", 2)
        assert (accepted.code, accepted.contact) == (202, line.contact)
        assert (trying.body[8:11], trying["Subscription-State"][:6]) == ("100", "active")
        assert (declined.body[8:11], declined["Subscription-State"][:6]) == ("603", "termin")
