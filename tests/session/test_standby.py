"""Pre-established sessions, on the client and on the server."""

import asyncio

import pytest

import pocclient
from pocclient import Call, SessionType, State, Talker, events, tbcp
from pocclient.server import Policy
from pocclient.tbcp import AckReason
from pocclient.testing import ScriptedPeer
from tests.support.sessions import (
    events_so_far,
    grant,
    group,
    heard,
    join,
    next_event,
    now,
    scripted_server,
    speak,
    uri,
)
from tests.support.sound import loud_seconds, tone

CONNECT = tbcp.Connect(1, "sip:boss", "Boss", "sip:call-1")


async def answer_to(peer, message):
    peer.send(message)
    return await peer.expect(tbcp.Ack, timeout=1)


@pytest.mark.parametrize(
    ("policy", "reason"),
    [
        ("accept", AckReason.ACCEPTED),
        ("busy", AckReason.BUSY),
        ("refuse", AckReason.NOT_ACCEPTED),
        (lambda call: "accept" if call.inviter.name == "Boss" else "busy", AckReason.ACCEPTED),
        (lambda call: 1 / 0, AckReason.NOT_ACCEPTED),
    ],
)
async def test_the_policy_decides_and_repeats_get_the_same_answer(policy, reason):
    async with scripted_server(standby=True, answer=policy) as (peer, session):
        for _ in range(2):
            assert await answer_to(peer, CONNECT) == tbcp.Ack(session.me.ssrc, 15, reason)
        calls = [e for e in await events_so_far(session) if isinstance(e, events.Connected)]
        assert len(calls) == (reason == AckReason.ACCEPTED)


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (lambda session: session.accept(), AckReason.ACCEPTED),
        (lambda session: session.refuse(busy=True), AckReason.BUSY),
        (lambda session: None, AckReason.NOT_ACCEPTED),
    ],
)
async def test_asking_the_user(reply, reason):
    async with scripted_server(standby=True, answer="ask") as (peer, session):
        peer.send(CONNECT)
        peer.send(CONNECT)
        assert [type(e) for e in await events_so_far(session)] == [
            events.Joined,
            events.IncomingCall,
        ]
        assert session.state is State.RINGING and not peer.messages
        reply(session)
        assert (await peer.expect(tbcp.Ack, timeout=31)).reason == reason


@pytest.mark.parametrize(("policy", "reason"), [("ask", 0), ("refuse", 2)])
async def test_manual_answer_override_skips_only_the_asking(policy, reason):
    async with scripted_server(standby=True, answer=policy) as (peer, _):
        urgent = tbcp.Connect(1, session_uri="sip:x", manual_answer_override=True)
        assert (await answer_to(peer, urgent)).reason == reason


async def test_a_second_call_gets_busy_and_disconnect_ends_everything():
    async with scripted_server(standby=True) as (peer, session):
        await answer_to(peer, CONNECT)
        assert (
            await answer_to(peer, tbcp.Connect(1, session_uri="sip:2"))
        ).reason == AckReason.BUSY
        await grant(peer, session)
        for _ in range(2):
            assert (await answer_to(peer, tbcp.Disconnect(1))).subtype == 11
        kinds = [type(event) for event in await events_so_far(session)]
        assert kinds[-2:] == [events.Revoked, events.Disconnected]
        assert session.state is State.STANDBY and session.call is None


async def test_on_standby_nothing_is_sent_or_played():
    async with scripted_server(standby=True) as (peer, session):
        peer.send(tbcp.Granted(1))
        peer.send_audio(bytes(160), 1, 1)
        assert await session.press() == events.Cancelled(events.CancelCause.NOT_CONNECTED)
        await speak(session, tone(0.5))
    assert not peer.audio and not peer.messages
    assert [burst async for burst in session.bursts()] == []


async def test_a_restricted_call_stays_within_poc_1():
    async with scripted_server(standby=True) as (peer, session):
        await answer_to(peer, tbcp.Connect(1, session_uri="sip:x", restricted=True))
        with pytest.raises(pocclient.NegotiationError):
            await session.request_for(5)
        assert len(peer.messages) == 1


@pytest.mark.parametrize("capable", [True, False])
async def test_every_item_of_an_invitation_arrives(capable):
    def call(dispatch):
        return Call(
            Talker("sip:boss", "Boss"),
            *("sip:call", "sip:ops", "Ops", ("sip:x", "sip:y"), SessionType.PREARRANGED),
            *(True, dispatch, dispatch, dispatch, 9, True),
        )

    async with (
        group() as (server,),
        join(server.standby_address, "unit", standby=True, dispatch_capable=capable) as unit,
    ):
        server.invite(uri("unit"), call(True))
        assert await next_event(unit, events.Connected) == events.Connected(call(capable))
        server.dismiss(uri("unit"))
        await next_event(unit, events.Disconnected, timeout=1)
        with pytest.raises(pocclient.InvalidArgument):
            server.invite("sip:nobody")


async def test_taking_the_floor_calls_the_standby_members_until_t4(net):
    net.delay = 0.1
    async with (
        group("a", policy=Policy(inactivity=10)) as (server, a),
        join(server.standby_address, "unit", standby=True) as unit,
        join(server.standby_address, "shy", standby=True, answer="refuse") as shy,
    ):
        for _ in range(2):
            await a.say(tone(1))
            assert (await next_event(unit, events.Connected)).call.inviter.uri == uri("a")
            assert loud_seconds(await heard(unit)) == pytest.approx(1, abs=0.01)
            await unit.say(tone(0.5))
            idle = now()
            await next_event(unit, events.Disconnected)
            assert now() - idle == pytest.approx(10, abs=0.1)
        assert shy.stats.packets_received == 0


async def test_connect_and_disconnect_are_repeated_three_times():
    async with group() as (server,), ScriptedPeer() as deaf:
        await deaf.join(server.standby_address, "sip:deaf")
        for act in (server.invite, server.dismiss):
            act("sip:deaf")
            await asyncio.sleep(8)
        assert [type(m) for m in deaf.messages] == [tbcp.Connect] * 4 + [tbcp.Disconnect] * 4


@pytest.mark.parametrize("seed", range(5))
def test_calls_come_and_go_under_loss(seed):
    async def scenario():
        async with (
            group("a", policy=Policy(inactivity=2)) as (server, a),
            join(server.standby_address, "unit", standby=True) as unit,
        ):
            for _ in range(3):
                net.loss, net.duplication, net.jitter = 0.3, 0.1, 0.1
                saying = asyncio.create_task(a.say(tone(12, rate=8000)))
                await asyncio.sleep(12)
                assert unit.state is State.NO_PERMISSION
                await saying
                await asyncio.sleep(5)
                net.loss = 0
                await asyncio.sleep(10)
                assert unit.state is State.STANDBY

    net = pocclient.testing.Network(seed, delay=0.05)
    net.run(scenario())


async def test_a_short_burst_survives_a_lost_connect(net):
    async with group("a") as (server, a), join(server.standby_address, "u", standby=True) as unit:
        net.intercept = lambda d: float("inf") if d.data[:2] == b"\x8f\xcc" and now() < 1.5 else 0
        await a.say(tone(0.8))
        burst = await anext(unit.bursts())
        assert burst.talker == a.me
        assert loud_seconds(await burst.audio()) == pytest.approx(0.8, abs=0.01)
        assert unit.talker is None


async def test_a_client_that_gave_the_server_up_is_called_back_in(net):
    async with group("a") as (server, a), join(server.standby_address, "u", standby=True) as unit:
        await a.say(tone(0.1))
        net.partition(unit)
        await next_event(unit, events.Reconnecting)
        net.heal()
        await next_event(unit, events.Connected, timeout=2)
