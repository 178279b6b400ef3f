"""SIP when things cross, change halfway, or are asked for twice."""

import asyncio
import contextlib
import re

import pytest

import pocclient
from pocclient import CallRejected, NegotiationError, State, events, sip
from pocclient.sdp import endpoint
from pocclient.server import Policy, Rights
from tests.support.sessions import group, next_event
from tests.support.sip import HOST, WAITING, closed_server, log_in, talks_to
from tests.support.sound import tone

pytestmark = pytest.mark.usefixtures("switchboards")


async def test_a_call_that_crosses_our_own_still_meets_the_policy(net):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "ann", standby=True, answer="refuse") as ann,
        log_in(f"sip:{HOST}", "eve", standby=True) as eve,
    ):
        calling = asyncio.create_task(eve.dial("ann"))
        await asyncio.sleep(0.005)
        for attempt in (ann.dial("ops"), calling):
            with pytest.raises(CallRejected):
                await attempt
        assert ann.state is eve.state is State.STANDBY


@pytest.mark.parametrize("waiting", WAITING)
async def test_dialling_reports_how_it_turned_out(waiting):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob", answer="refuse"),
        log_in(f"sip:{HOST}", "ann", **waiting) as ann,
    ):
        for callee, status in (("bob", 603), ("cy", 480)):
            with pytest.raises(CallRejected) as error:
                await ann.dial(callee)
            assert error.value.status == status
        with pytest.raises(pocclient.InvalidArgument, match="without TLS"):
            await ann.dial("sips:bob@example.org")


@pytest.mark.parametrize("waiting", WAITING)
@pytest.mark.parametrize("who", ["caller", "callee"])
async def test_hanging_up_while_it_rings(waiting, who):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob", answer="ask", **waiting) as bob,
        log_in(f"sip:{HOST}", "ann", **waiting) as ann,
    ):
        for _ in range(2):
            dialling = asyncio.create_task(ann.dial("bob"))
            await next_event(bob, events.IncomingCall)
            async with asyncio.timeout(1):
                await (ann if who == "caller" else bob).hang_up()
                with pytest.raises(CallRejected):
                    await dialling
                await next_event(bob, events.Disconnected)
            await asyncio.sleep(0.1)


async def test_hanging_up_ends_reconnecting_and_a_closing_server_takes_no_calls(net):
    async with contextlib.AsyncExitStack() as clients:
        async with closed_server():
            ann = await clients.enter_async_context(log_in(f"sip:ops@{HOST}", "ann"))
            dead = await clients.enter_async_context(log_in(f"sip:ops@{HOST}", "bob"))
            address = dead._signalling.uplink.flow.local
            net.intercept = lambda datagram: float("inf") if datagram.source == address else 0
        assert ann.state is State.RECONNECTING
        await ann.hang_up()
        assert ann.state is State.CLOSED


async def test_a_second_session_does_not_hide_the_first():
    async with closed_server(), log_in(f"sip:{HOST}", "bob") as bob:
        async with log_in(f"sip:ops@{HOST}", "bob"), log_in(f"sip:bob@{HOST}", "ann") as ann:
            await talks_to(ann, bob)
        await asyncio.sleep(1)
        async with log_in(f"sip:bob@{HOST}", "ann") as ann:
            await talks_to(ann, bob)


async def test_a_failed_refresh_of_the_registration_leaves_the_call_alone(net):
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob") as bob,
        log_in(f"sip:bob@{HOST}", "ann") as ann,
    ):
        net.intercept = lambda datagram: float("inf") if b" REGISTER\r\n" in datagram.data else 0
        await asyncio.sleep(200)
        await talks_to(ann, bob)


async def test_privacy_holds_however_a_member_enters():
    policy = Policy(rights={"sip:cy@127.0.0.1": Rights(private=True)})
    async with (
        sip.serve(tcp=False, policy=policy),
        pocclient.connect(f"sip:{HOST}", user="bob", private=True) as bob,
        pocclient.connect(f"sip:{HOST}", user="cy", standby=True) as cy,
        pocclient.connect(f"sip:{HOST}", user="ann", invite=["bob", "cy"]) as ann,
    ):
        await asyncio.sleep(1)
        assert (await talks_to(bob, ann)).anonymous and (await talks_to(cy, ann)).anonymous
        assert ann.members == []


async def test_a_prearranged_group_calls_its_members_though_one_is_on_standby():
    async with (
        closed_server(),
        log_in(f"sip:crew@{HOST}", "cy", standby=True),
        log_in(f"sip:{HOST}", "bob") as bob,
        log_in(f"sip:crew@{HOST}", "ann"),
    ):
        await next_event(bob, events.Connected, timeout=1)


async def test_the_limit_on_calls_holds_when_they_come_at_once():
    async with closed_server(), contextlib.AsyncExitStack() as calls:
        attempts = [calls.enter_async_context(log_in(f"sip:ops@{HOST}", "ann")) for _ in range(20)]
        results = await asyncio.gather(*attempts, return_exceptions=True)
        assert sum(isinstance(result, pocclient.Session) for result in results) == 16


async def test_a_new_offer_can_neither_drop_encryption_nor_reuse_a_key():
    async with group() as (server,), server.leg("sip:a") as leg, endpoint(srtp=True) as us:
        offer = us.offer()
        first = leg.answer(offer)
        with pytest.raises(NegotiationError):
            leg.answer(re.sub("a=crypto.*\n", "", offer).replace("SAVP", "AVP"))
        assert leg.offer() == first
        other_suite = leg.answer(offer.replace("SHA1_80", "SHA1_32"))
        assert len(set(re.findall(r"inline:\S+", first + other_suite))) == 2


async def test_an_srtp_listener_hears_a_talker_again_after_any_absence():
    talking = group("a", repair=False)
    async with talking as (server, a), server.leg("sip:b") as leg, endpoint(srtp=True) as us:
        us.accept(leg.answer(us.offer()))
        for missed in (0, 40_000, 40_000, 65_500):
            await asyncio.sleep(10)
            a._core.stream.last_sequence += missed
            await a.say(tone(0.1))
        await asyncio.sleep(1)
        assert us.session.stats.packets_received == a.stats.packets_sent
