"""Joining, losing the server, and leaving nothing behind."""

import asyncio
import gc
import itertools
import os
import socket
import sys
import threading
from random import Random

import pytest

import pocclient
from pocclient import State, Timers, events, tbcp
from pocclient.net.addresses import parse_target
from pocclient.rtp import packets
from pocclient.server import serve
from pocclient.testing import ScriptedPeer
from tests.support.damage import damage
from tests.support.programs import unavailable
from tests.support.sessions import (
    grant,
    group,
    heard,
    join,
    next_event,
    now,
    scripted_server,
    speak,
)
from tests.support.sound import SHORT_FILE, loud_seconds, tone


@pytest.mark.parametrize(
    ("target", "address"),
    [
        ("radio", ("radio", 5004)),
        (" 10.0.0.1:6000 ", ("10.0.0.1", 6000)),
        ("::1", ("::1", 5004)),
        ("[::1]:7", ("::1", 7)),
    ],
)
def test_targets(target, address):
    assert parse_target(target) == address


@pytest.mark.parametrize("target", ["", "a:b", "a:70000", "a:0", "http://a", "[::1", "a b"])
def test_bad_targets(target):
    with pytest.raises(pocclient.InvalidArgument):
        parse_target(target)


@pytest.mark.parametrize(
    ("target", "cause"), [("localhost:9", "poc serve"), ("nowhere.invalid", "unknown")]
)
async def test_no_server(target, cause):
    with pytest.raises(pocclient.NetworkError, match=cause):
        async with pocclient.connect(target):
            pass


async def test_reports(net):
    sent = []
    net.intercept = sent.append
    async with group("a", "b", repair=False) as (_, a, b):
        net.loss, net.jitter = 0.1, 0.01
        await a.say(tone(12))
        assert a.stats.loss > 0.05 and b.stats.jitter == pytest.approx(0.005, abs=0.003)
        assert b.stats.round_trip == pytest.approx(0.03, abs=0.011)
        assert b.stats.packets_lost == pytest.approx(0.19 * 600, rel=0.25)
    parsed = [packets.parse(datagram.data) for datagram in sent]
    reports = [p for p in parsed if isinstance(p, packets.Control) and p.sender is not None]
    from_a = [report for report in reports if report.sender == a.me.ssrc]
    assert all(report.members == [a.me] and not report.messages for report in from_a)
    assert from_a[0].sender_info is None and from_a[-1].left == [a.me.ssrc]
    assert from_a[-1].sender_info.packet_count == a.stats.packets_sent
    assert {k.ssrc for r in reports if r.sender == b.me.ssrc for k in r.blocks} == {a.me.ssrc}


async def test_a_separate_control_port(net):
    kinds = set()
    net.intercept = lambda d: kinds.add((d.destination[1], packets.is_rtcp(d.data)))
    async with (
        serve(port=6000, control_port=6001) as server,
        join(server.address, "a", control_port=6001) as a,
        join(server.address, "b", control_port=6001) as b,
    ):
        await a.say(tone(0.5))
        assert loud_seconds(await heard(b)) == pytest.approx(0.5, abs=0.01)
    assert {kind for kind in kinds if kind[0] < 7000} == {(6000, False), (6001, True)}


async def test_a_lost_server_is_noticed_and_talk_does_not_resume(net):
    async with group("a", "b") as (server, a, b):
        await a.press()
        speaking = asyncio.create_task(speak(a, tone(140, rate=8000)))
        net.partition(server)
        await next_event(a, events.Reconnecting)
        assert now() == pytest.approx(12, abs=0.2) and a.state is State.RECONNECTING
        sent, tries = a.stats.packets_sent, []
        with pytest.raises(pocclient.NotConnected):
            await a.say(tone(1))
        net.intercept = lambda d: tries.append(d.time) if d.data[4:8] == ssrc else None
        ssrc = a.me.ssrc.to_bytes(4)
        await asyncio.sleep(120)
        gaps = [(at, later - at) for at, later in itertools.pairwise(tries)]
        assert max(gap for at, gap in gaps if at < 70) <= 0.8
        assert 1.5 < max(gap for _, gap in gaps) <= 3
        assert len({round(gap, 6) for _, gap in gaps}) > len(gaps) / 3
        net.heal()
        await next_event(a, events.Joined)
        await speaking
        assert a.stats.packets_sent == sent
        await b.wait_connected()
        await a.say(tone(1))
        assert b.stats.packets_received > 50


async def test_a_restarted_server_is_rejoined():
    async with serve(port=6000):
        joining = join("127.0.0.1:6000", "a")
        a = await joining.__aenter__()
        await next_event(a, events.Joined)
    await next_event(a, events.Reconnecting, timeout=0.1)
    async with serve(port=6000) as server:
        await next_event(a, events.Joined, timeout=1)
        assert server.members == [a.me]
        await joining.__aexit__(None, None, None)


@pytest.mark.loopback
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_real_sockets_and_nothing_left_behind(host, capfd):
    try:
        socket.create_server((host, 0), family=socket.getaddrinfo(host, 0)[0][0]).close()
    except OSError:
        unavailable(f"needs {host} on the loopback interface")

    def resources():
        return len(os.listdir("/dev/fd")), threading.active_count(), len(asyncio.all_tasks())

    gc.collect()
    before = resources()
    async with (
        serve(host, 0) as server,
        join(server.address, "a") as a,
        join(server.address, "b") as b,
    ):
        await a.say(SHORT_FILE)
        assert (await heard(b)).duration == pytest.approx(2, abs=0.02)
    assert resources() == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.loopback
@pytest.mark.parametrize("separate_port", [False, True])
async def test_only_the_server_is_listened_to(separate_port):
    async with ScriptedPeer() as peer:
        port = parse_target(peer.address)[1]
        target = f"127.0.0.1:{port + 1}" if separate_port else peer.address
        async with pocclient.connect(target, control_port=port) as session:
            with socket.socket(type=socket.SOCK_DGRAM) as forger:
                forger.sendto(tbcp.encode(tbcp.Granted(peer.ssrc)), peer._remote)
            peer.send(tbcp.Idle(peer.ssrc))
            stream = session.events()
            assert [await anext(stream), await anext(stream)] == [events.Joined(), events.Idle()]


def live_objects():
    for bounded in (packets.describe, packets._read_own_name):
        bounded.cache_clear()
    gc.collect()
    return sys.getallocatedblocks()


@pytest.mark.loopback
async def test_100_000_damaged_datagrams():
    random = Random(1)
    async with group("a", "b", timers=Timers(first_resend=0.05)) as (server, a, b):
        samples = [
            tbcp.encode(tbcp.Taken(1, 2, "sip:x", "X", 3)),
            tbcp.encode(tbcp.Connect(1, "a", "b", "c", invited=("d",))),
            tbcp.encode(tbcp.Deny(1, pocclient.DenyReason.OTHER, "no")),
            packets.build_report(5, [pocclient.Talker("sip:y", "Y", 5)], reference_time=1),
            packets.RtpPacket(111, 0, 1, 1, 9, bytes(40)).serialize(),
        ]
        client = b._driver.link.sockets[0].address
        async with ScriptedPeer() as vandal:
            await vandal.join(server.address, "sip:vandal")
            for count in range(100_000):
                if count == 30_000:
                    warm = live_objects()
                vandal.send(damage(random, samples))
                server._ports.main.send(damage(random, samples), client)
                await asyncio.sleep(0)
        assert live_objects() - warm < 3000
        assert server.dropped > 50_000 and b.stats.malformed > 30_000
        await a.say(tone(0.3))
        async for burst in b.bursts():
            if burst.talker == a.me:
                break
        assert loud_seconds(await burst.audio()) == pytest.approx(0.3, abs=0.01)


async def test_3000_bursts_leak_nothing():
    word = tone(0.02, rate=8000)
    async with group("a", "b", codec="pcmu") as (_, a, b):
        bursts = b.bursts()
        for count in range(3000):
            if count == 1500:
                warm = live_objects()
            await a.say(word)
            assert (await anext(bursts)).packets == 1
        assert live_objects() - warm < 500


async def test_1000_reconnects_leak_nothing(net):
    async with group("a", timers=Timers(server_lost=1, report=0.2)) as (server, a):
        for count in range(1000):
            if count == 100:
                warm = live_objects()
            async with join(server.address, "visitor"):
                net.partition(a)
                await next_event(a, events.Reconnecting)
                net.heal()
                await next_event(a, events.Joined)
        assert live_objects() - warm < 500
        assert len(net._everywhere._bound) == 3


async def test_closing_ends_every_wait():
    async with scripted_server() as (peer, session):
        await grant(peer, session)
        saying = asyncio.create_task(session.say(tone(1)))
        listening = asyncio.ensure_future(anext(session.bursts(), "ended"))
    assert await listening == "ended"
    with pytest.raises(pocclient.PocError):
        await saying
