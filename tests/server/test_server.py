"""The server's rules, seen by scripted clients."""

import asyncio
import contextlib

import pytest

from pocclient import (
    DenyReason,
    InvalidArgument,
    NetworkError,
    Priority,
    RevokeReason,
    events,
    tbcp,
)
from pocclient.model import ANONYMOUS_URI, Talker
from pocclient.net import environment
from pocclient.rtp import packets
from pocclient.server import Policy, Rights, serve
from pocclient.testing import ScriptedPeer
from tests.support.sessions import group, join, next_event, now, rtp, scripted_clients, uri
from tests.support.sound import tone


async def take(peer, *fields):
    peer.send(tbcp.Request(peer.ssrc, *fields))
    return await peer.expect(tbcp.Granted)


async def ask(peer, *fields, answer=tbcp.QueueStatus):
    peer.send(tbcp.Request(peer.ssrc, *fields))
    return await peer.expect(answer)


def ago(seconds):
    return packets.ntp_time(environment.current.get().unix_time() - seconds)


def audio(peer, *sequences):
    for sequence in sequences:
        peer.send_audio(b"\xff" * 160, sequence, sequence * 160)


async def test_grant_relay_release():
    async with scripted_clients(3, alert_margin=4) as (server, a, b, c):
        granted = await take(a)
        assert (granted.stop_talking, granted.participants, granted.alert_margin) == (30, 3, 4)
        taken = await b.expect(tbcp.Taken)
        assert taken == tbcp.Taken(granted.ssrc, a.ssrc, uri(0), "0", 3)
        audio(a, 1, 2)
        audio(c, 7)
        assert (await c.expect(tbcp.Revoke)).reason == RevokeReason.NO_PERMISSION
        a.send(tbcp.Release(a.ssrc, 2))
        for peer in (a, b, c):
            await peer.expect(tbcp.Idle, timeout=0.05)
        assert [(p.ssrc, p.sequence_number) for p in rtp(b)] == [(a.ssrc, 1), (a.ssrc, 2)]
        assert not a.audio and server.talker is None


async def test_repeats_are_answered_again():
    async with scripted_clients(2) as (_, a, b):
        await take(a)
        await take(a)
        a.send(tbcp.QueueStatusRequest(a.ssrc))
        await a.expect(tbcp.Granted)
        await b.expect(tbcp.Taken)
        b.send(tbcp.Release(b.ssrc))
        await b.expect(tbcp.Taken)
        b.send(tbcp.QueueStatusRequest(b.ssrc))
        assert not (await b.expect(tbcp.QueueStatus)).queued


async def test_late_copies_neither_take_nor_end_a_turn():
    async with scripted_clients(2) as (server, a, _):
        await take(a, None, 111)
        audio(a, 1)
        a.send(tbcp.Release(a.ssrc, 1))
        a.send(tbcp.Request(a.ssrc, None, 111))
        await asyncio.sleep(1)
        assert server.talker is None
        await take(a, None, 222)
        a.send(tbcp.Release(a.ssrc, 1))
        await asyncio.sleep(1)
        assert server.talker.ssrc == a.ssrc


@pytest.mark.parametrize(
    ("before", "after", "waited"), [((1,), (2, 3), 0.05), ((1, 3), (2,), 0.05), ((1, 2), (), 0.3)]
)
async def test_the_last_packets_are_waited_for(before, after, waited):
    async with scripted_clients(2) as (_, a, b):
        await take(a)
        audio(a, *before)
        a.send(tbcp.Release(a.ssrc, 3))
        released = now()
        await asyncio.sleep(0.05)
        audio(a, *after)
        await b.expect(tbcp.Idle)
        assert now() - released == pytest.approx(waited + 0.02)
        assert len(b.audio) == len(before + after)


async def test_t1_frees_a_silent_floor():
    async with scripted_clients(2) as (_, a, b):
        await take(a)
        granted = now()
        assert (await a.expect(tbcp.Revoke)).reason == RevokeReason.OCCUPIED_TOO_LONG
        await b.expect(tbcp.Idle)
        assert now() - granted == pytest.approx(4)


async def test_t2_t3_and_t9():
    async with scripted_clients(2, max_talk=2) as (_, a, b):
        await take(a)
        granted = now()
        revoke = await a.expect(tbcp.Revoke)
        assert (revoke.reason, revoke.retry_after) == (RevokeReason.TOO_LONG, 6)
        audio(a, 1)
        await b.expect(tbcp.Idle)
        assert now() - granted == pytest.approx(2 + 3)
        assert a.messages.count(revoke) == 3 and len(b.audio) == 1
        assert (await ask(a, answer=tbcp.Deny)).reason == DenyReason.RETRY_AFTER
        await asyncio.sleep(2)
        await take(a)


async def test_the_queue_goes_by_priority_then_timestamp():
    async with scripted_clients(5) as (server, holder, late, early, high, quitter):
        await take(holder)
        assert (await ask(late, None, ago(1))).position == 0
        assert (await ask(early, None, ago(2))).position == 0
        assert (await late.expect(tbcp.QueueStatus)).position == 1
        await ask(quitter, None, 50)
        status = await ask(high, Priority.HIGH, 999)
        assert (status.priority, status.position) == (Priority.HIGH, 0)
        quitter.send(tbcp.Release(quitter.ssrc))
        await asyncio.sleep(0.1)
        assert [member.name for member in server.queue] == ["3", "2", "1"]
        for leaving, following in ((holder, high), (high, early), (early, late)):
            leaving.send(tbcp.Release(leaving.ssrc))
            await following.expect(tbcp.Granted)
        assert not any(isinstance(message, tbcp.Idle) for message in quitter.messages)


async def test_a_wrong_clock_does_not_jump_the_queue():
    async with scripted_clients(4) as (server, holder, first, slow, slower):
        await take(holder)
        await ask(first, None, ago(0))
        # Its reports show that its clock is 3 s slow.
        me = Talker(uri(2), "2", slow.ssrc)
        slow.send(packets.build_report(slow.ssrc, [me], reference_time=ago(3)))
        await ask(slow, None, ago(3))
        await ask(slower, None, ago(3600))
        assert [member.name for member in server.queue] == ["1", "2", "3"]


async def test_a_queued_request_can_change_its_priority():
    async with scripted_clients(3) as (_, holder, first, second):
        await take(holder)
        await ask(first, None, 1)
        await ask(second, None, 2)
        assert (await ask(second, Priority.HIGH, 2)).position == 0
        assert (await ask(second, Priority.NORMAL, 2)).position == 1


@pytest.mark.parametrize("queuing", [True, False])
async def test_preemption(queuing):
    async with scripted_clients(3, queuing=queuing) as (server, a, b, c):
        await take(a)
        b.send(tbcp.Request(b.ssrc, Priority.PREEMPTIVE))
        assert (await a.expect(tbcp.Revoke)).reason == RevokeReason.PREEMPTED
        a.send(tbcp.Release(a.ssrc))
        await b.expect(tbcp.Granted)
        await ask(c, Priority.PREEMPTIVE, answer=tbcp.QueueStatus if queuing else tbcp.Deny)
        assert server.talker.ssrc == b.ssrc
        assert not any(isinstance(message, tbcp.Revoke) for message in b.messages)


async def test_priority_is_lowered_to_the_ceiling():
    rights = {uri(1): Rights(max_priority=Priority.HIGH)}
    async with scripted_clients(2, rights=rights) as (_, a, b):
        await take(a)
        assert (await ask(b, Priority.PREEMPTIVE)).priority == Priority.HIGH


def only_the_second(verdict):
    return lambda who, priority: verdict() if who.name == "1" else None


DENIALS = {
    DenyReason.FLOOR_TAKEN: {"queuing": False},
    DenyReason.SERVER_ERROR: {"screen": only_the_second(lambda: 1 / 0)},
    DenyReason.LISTEN_ONLY: {"rights": {uri(1): Rights(max_priority=Priority.NONE)}},
    DenyReason.NO_RESOURCES: {"max_queue": 0},
    DenyReason.OTHER: {"screen": only_the_second(lambda: DenyReason.OTHER)},
}


@pytest.mark.parametrize("reason", DENIALS)
async def test_deny_reasons(reason):
    async with scripted_clients(2, **DENIALS[reason]) as (_, a, b):
        await take(a)
        assert (await ask(b, answer=tbcp.Deny)).reason == reason


async def test_alone():
    async with scripted_clients(2) as (_, a, b):
        await take(a)
        b.send(packets.build_report(b.ssrc, [], left=[b.ssrc]))
        assert (await a.expect(tbcp.Revoke)).reason == RevokeReason.ALONE
        a.send(tbcp.Release(a.ssrc))
        assert (await ask(a, answer=tbcp.Deny)).reason == DenyReason.ALONE
    async with scripted_clients(1, allow_alone=True) as (_, a):
        assert (await take(a)).participants == 1


@pytest.mark.parametrize("reason", RevokeReason)
async def test_the_api_revokes_with_any_reason(reason):
    async with scripted_clients(2) as (server, a, _):
        await take(a)
        server.revoke(reason)
        assert (await a.expect(tbcp.Revoke)).reason == reason


async def test_a_late_joiner_is_told_who_talks():
    async with scripted_clients(2) as (server, a, _), ScriptedPeer() as late:
        await take(a)
        await late.join(server.address, uri("late"))
        assert (await late.expect(tbcp.Taken)).uri == uri(0)


async def test_silent_members_are_dropped():
    async with scripted_clients(2, member_timeout=20) as (server, a, _):
        await asyncio.sleep(15)
        a.send(tbcp.QueueStatusRequest(a.ssrc))
        await asyncio.sleep(7)
        assert [member.name for member in server.members] == ["0"]


async def test_strangers_and_impostors_have_no_effect():
    async with scripted_clients(2) as (server, a, b), ScriptedPeer() as stranger:
        await take(a)
        b.send(tbcp.Release(a.ssrc))
        b.send_audio(b"x", 1, 1, ssrc=a.ssrc)
        stranger.ssrc = a.ssrc
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(1):
                await stranger.join(server.address, uri("stranger"))
        stranger.send(tbcp.Release(a.ssrc))
        await asyncio.sleep(0.1)
        assert server.talker.ssrc == a.ssrc and not b.audio
        assert server.dropped == 4


async def test_a_member_that_moves_keeps_one_seat():
    async with scripted_clients(2) as (server, a, _), ScriptedPeer() as moved:
        moved.ssrc = a.ssrc
        await moved.join(server.address, uri(0))
        assert len(server.members) == 2
        await take(moved)


async def test_limits_on_members_and_packet_rate():
    async with scripted_clients(2, max_members=2) as (server, a, b), ScriptedPeer() as extra:
        with pytest.raises(TimeoutError):
            await extra.join(server.address, uri("extra"))
        await take(a)
        audio(a, *range(2000))
        await asyncio.sleep(0.1)
        assert 490 <= len(b.audio) <= 510


async def test_a_private_member_is_never_named(net):
    sent = []
    net.intercept = sent.append
    async with scripted_clients(2, rights={uri(1): Rights(private=True)}) as (server, a, b):
        await take(b)
        a.send(packets.build_report(a.ssrc, [Talker(uri(0), ssrc=a.ssrc)]))
        taken = await a.expect(tbcp.Taken)
        await asyncio.sleep(1)
    assert (taken.uri, taken.name, taken.privacy) == (ANONYMOUS_URI, None, True)
    assert taken.anonymous_identity == "sip:anonymous2@anonymous.invalid"
    from_server = b"".join(d.data for d in sent if server.address.endswith(f":{d.source[1]}"))
    assert uri(0).encode() in from_server and uri(1).encode() not in from_server


async def test_a_port_in_use_is_named():
    async with serve(port=6000):
        with pytest.raises(NetworkError, match=r"127\.0\.0\.1:6000 is in use"):
            async with serve(port=6001, standby_port=6000):
                pass
    async with serve(port=6001) as server:
        assert server.address == "127.0.0.1:6001"


@pytest.mark.parametrize("rule", [{"max_talk": 0}, {"retry_after": -1}, {"alert_margin": 30}])
def test_impossible_policies_are_refused(rule):
    with pytest.raises(InvalidArgument):
        Policy(**rule)


async def test_a_crowd_is_counted_again_when_somebody_joins():
    async with group("a", "b") as (server, a, _), contextlib.AsyncExitStack() as stack:
        await a.press()
        for number in range(110):
            last = await stack.enter_async_context(join(server.address, str(number)))
            a.feed(tone(0.02))
        assert (await next_event(last, events.Taken)).participants == 112
