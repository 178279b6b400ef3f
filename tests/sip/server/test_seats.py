"""A member's call through restarts, moves, absence and hold."""

import asyncio
import contextlib
import struct

import pytest

from pocclient import State, events, sip, tbcp
from pocclient.model import Talker
from pocclient.rtp import packets
from pocclient.server import Policy
from tests.support.handset import OURS, Handset
from tests.support.sessions import next_event
from tests.support.sip import DIRECTORY, HOST, closed_server, log_in, talks_to
from tests.support.sound import loud_seconds, tone

pytestmark = pytest.mark.usefixtures("switchboards")


def members(server):
    return [member.user[4:-12] for group in server.status().groups for member in group.members]


@pytest.mark.parametrize("name", ["ops", "poc", "bob"])
async def test_a_restarted_client_takes_the_place_of_its_dead_call(name):
    async with (
        closed_server(policy=Policy(calls_per_user=1)) as server,
        log_in(f"sip:{HOST}", "bob"),
    ):
        for _ in range(3):
            async with Handset("ann", "same", headers=[OURS]) as ann:
                assert (await ann.call(name)).code == 200
        assert members(server).count("ann") == (name != "poc")


async def test_a_restarted_callee_frees_its_caller_but_one_that_moved_does_not():
    async with closed_server(), Handset("bob", "same", headers=[OURS]) as bob:
        await bob.register()
        async with (
            log_in(f"sip:bob@{HOST}", "ann") as ann,
            Handset("bob", "same", headers=[OURS]) as new,
        ):
            restarted, new.register_id, new.ssrc = new.register_id, bob.register_id, bob.ssrc
            await new.register()
            await asyncio.sleep(1)
            assert ann.state is State.NO_PERMISSION
            new.register_id = restarted
            await new.register()
            await next_event(ann, events.Closed, timeout=1)


async def test_a_phone_may_have_calls_in_several_groups():
    async with closed_server() as server, Handset("ann", "same") as ann:
        for name in ("ops", "crew", "ops"):
            await ann.call(name)
        assert members(server) == ["ann", "ann"] and len(ann.got("BYE")) == 1


async def test_at_the_limit_only_a_silent_call_gives_way():
    async with (
        closed_server(policy=Policy(calls_per_user=2)),
        log_in(f"sip:ops@{HOST}", "ann") as live,
        Handset("ann") as dead,
        Handset("ann") as new,
    ):
        assert ((await dead.call("ops")).code, (await new.call("ops")).code) == (200, 503)
        await asyncio.sleep(7)
        assert (await new.call("ops")).code == 200
        assert dead.got("BYE") and live.state is State.NO_PERMISSION


async def test_a_new_address_keeps_the_floor_and_the_place_in_the_queue(caplog):
    queuing = "a=fmtp:TBCP queuing=1\r\n"
    async with closed_server() as server, Handset("ann") as ann, Handset("bob") as bob:
        calls = [await each.call("ops", floor=queuing) for each in (ann, bob)]
        for each in (ann, bob):
            each.send_media(tbcp.encode(tbcp.Request(each.ssrc)))
        await asyncio.sleep(0.1)
        caplog.set_level("INFO")
        async with (
            Handset("ann", host="127.0.0.3") as ann2,
            Handset("bob", host="127.0.0.4") as bob2,
        ):
            for old, new, call in zip((ann, bob), (ann2, bob2), calls, strict=True):
                new.ssrc = old.ssrc
                assert (await new.call("ops", within=call, floor=queuing)).code == 200
            (group,) = server.status().groups
            assert group.talker.address.startswith("127.0.0.3:")
            assert group.queue[0].address.startswith("127.0.0.4:") and not caplog.records
            await ann2.talk(5, asks=False)
            await asyncio.sleep(0.1)
            assert len(bob2.heard) == 5 and isinstance(bob2.told[-1], tbcp.Granted)
            server.kick("bob")
            await bob2.wait("BYE")


async def test_what_was_missed_outlives_an_empty_group(net):
    phone = net.host("10.0.0.2")
    async with closed_server() as server:
        with phone:
            bob = await log_in(f"sip:ops@{HOST}", "bob")
        async with log_in(f"sip:ops@{HOST}", "ann") as ann:
            await asyncio.sleep(3)
            net.partition(phone)
            await ann.say(tone(0.5))
        await asyncio.sleep(40)
        assert not server.status().groups
        net.heal()
        burst = await asyncio.wait_for(anext(bob.bursts()), 20)
        assert burst.late and loud_seconds(await burst.audio()) > 0.48
        await bob.close()


@pytest.mark.parametrize("extended", [False, True], ids=["plain reports", "extended reports"])
async def test_hold_and_an_rtcp_bye_leave_the_call_standing(extended):
    async with closed_server(), log_in(f"sip:ops@{HOST}", "ann") as ann, Handset("bob") as bob:

        def report(**more):
            data = packets.build_report(bob.ssrc, [Talker("sip:b@x", ssrc=bob.ssrc)], **more)
            reference = struct.pack("!BBHIBBHQ", 128, 207, 4, bob.ssrc, 4, 0, 2, 1)
            bob.send_media(data + reference * extended)

        call = await bob.call("ops")
        report()
        assert "a=inactive" in (await bob.call("ops", within=call, audio="a=inactive\r\n")).body
        report(left=[bob.ssrc])
        await asyncio.sleep(0.1)
        await ann.say(tone(0.2))
        await asyncio.sleep(60)
        assert not bob.heard and not bob.got("BYE")
        await bob.call("ops", within=call)
        bob.ssrc += 1000
        await ann.say(tone(0.2))
        await asyncio.sleep(1)
        await bob.talk(5)
        assert len(bob.heard) >= 10 and (await anext(ann.bursts())).talker.name == "Bob"


async def test_info_takes_only_key_presses():
    async with closed_server() as server, log_in(f"sip:ops@{HOST}", "ann"), Handset("bob") as bob:
        call = await bob.request("INVITE", "ops", body=bob.sdp().partition("m=application")[0])
        for kind, code in (("text/plain", 415), ("application/dtmf-relay", 200)):
            key = {"body": "Signal=*\r\nDuration=100\r\n", "kind": kind}
            assert (await bob.request("INFO", "ops", within=call, **key)).code == code
        await asyncio.sleep(0.1)
        assert server.status().groups[0].talker.name == "Bob"


async def test_calls_come_from_the_address_that_the_user_registered_at(net):
    async with contextlib.AsyncExitStack() as stack:
        with net.host("192.0.2.1", "192.0.2.2"):
            await stack.enter_async_context(sip.serve("0.0.0.0", tcp=False, directory=DIRECTORY))
        async with log_in("sip:192.0.2.2", "bob") as bob, log_in("sip:bob@192.0.2.1", "ann") as ann:
            await talks_to(ann, bob)
