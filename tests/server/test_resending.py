"""What the server resends, to whom, and how fast; seen by scripted clients."""

import asyncio

import pytest

from pocclient import Talker, tbcp
from pocclient.audio.codecs import DIRECT_RTX
from pocclient.rtp import packets
from pocclient.rtp.notices import Hello, Welcome
from pocclient.rtp.packets import Nack
from pocclient.rtp.repair import history, resender
from pocclient.server import archive
from pocclient.testing import ScriptedPeer
from tests.support.sessions import now, rtp, scripted_clients, uri


def tell(peer, name, *repairs, report=False):
    me = Talker(uri(name), str(name), peer.ssrc)
    start = packets.build_report(peer.ssrc, [me], reference_time=1 if report else None)
    peer.send(start + packets.build_repairs(peer.ssrc, repairs))


async def greet(net, peer, name, prove=True):
    wire = []
    net.intercept = wire.append
    tell(peer, name, Hello(), report=True)
    await asyncio.sleep(0.05)
    net.intercept = None
    controls = [packets.parse(d.data) for d in wire if packets.is_rtcp(d.data)]
    (welcome,) = [r for control in controls for r in control.repairs if isinstance(r, Welcome)]
    tell(peer, name, Hello(welcome.token if prove else welcome.token ^ 1))
    await asyncio.sleep(0.05)


async def speak(peer, numbers):
    peer.send(tbcp.Request(peer.ssrc))
    await peer.expect(tbcp.Granted)
    for number in numbers:
        peer.send_audio(b"\x55" * 160, number, number * 160, marker=number == numbers[0])
        await asyncio.sleep(0.02)


def resent(peer):
    return [resender.original_number(p) for p in rtp(peer) if p.payload_type == DIRECT_RTX[0]]


@pytest.mark.parametrize("proves", [True, False])
async def test_only_an_address_that_has_proved_itself_gets_retransmissions(net, proves):
    async with scripted_clients(2) as (_, talker, listener):
        await greet(net, listener, 1, proves)
        await speak(talker, range(65530, 65540))
        tell(listener, 1, Nack(talker.ssrc, [65534, 65535, 0, 1]))
        await asyncio.sleep(1)
        assert resent(listener) == ([65534, 65535, 0, 1] if proves else [])
        assert len({packet.ssrc for packet in rtp(listener)}) == 1 + proves


async def test_nothing_is_resent_from_before_a_member_joined(net):
    async with scripted_clients(2) as (server, talker, early), ScriptedPeer() as late:
        await greet(net, early, 1)
        await speak(talker, range(10))
        talker.send(tbcp.Release(talker.ssrc, 9))
        await speak(talker, range(10, 20))
        await late.join(server.address, uri("late"), "late")
        await greet(net, late, "late")
        await speak(talker, range(20, 30))
        for peer, name in ((early, 1), (late, "late")):
            tell(peer, name, Nack(talker.ssrc, range(30)))
        await asyncio.sleep(1)
        assert sorted(resent(early)) == list(range(30)) and resent(late) == list(range(20, 30))


async def test_a_member_who_left_by_itself_gets_nothing_of_the_time_between(net):
    async with scripted_clients(3) as (server, talker, leaver, other):
        await greet(net, other, 2)
        await greet(net, leaver, 1)
        me = Talker(uri(1), "1", leaver.ssrc)
        leaver.send(packets.build_report(leaver.ssrc, [me], left=[leaver.ssrc]))
        await speak(talker, range(10))
        await leaver.join(server.address, uri(1), "1")
        await greet(net, leaver, 1)
        tell(leaver, 1, Nack(talker.ssrc, range(10)))
        await asyncio.sleep(1)
        assert resent(leaver) == []


async def test_retransmissions_are_paced_however_often_they_are_asked_for(net):
    async with scripted_clients(2) as (_, talker, listener):
        await greet(net, listener, 1)
        await speak(talker, range(300))
        began = now()
        while now() < began + 2:
            tell(listener, 1, Nack(talker.ssrc, range(300)))
            await asyncio.sleep(0.05)
        assert 300 < len(resent(listener)) <= (2.1 * resender.SPEED + resender.HEAD_START) * 50


async def test_a_retransmission_neither_takes_nor_keeps_the_floor(net):
    async with scripted_clients(2) as (server, talker, listener):
        await greet(net, talker, 0)
        await greet(net, listener, 1)
        await speak(talker, [0, 1, 5])
        for number in range(2, 60):
            body = number.to_bytes(2) + b"\x55" * 160
            talker.send_audio(body, number, number * 160, payload_type=DIRECT_RTX[0], ssrc=9)
            await asyncio.sleep(0.1)
        assert server.talker is None and resent(listener) == [2, 3, 4]


async def test_the_history_is_bounded_in_time_and_bytes(net, monkeypatch):
    monkeypatch.setattr(archive, "MAX_BYTES", 10 * 400)
    async with scripted_clients(2) as (_, talker, listener):
        await greet(net, listener, 1)
        for first in (0, 10, 20):
            await speak(talker, range(first, first + 10))
            talker.send(tbcp.Release(talker.ssrc, first + 9))
        tell(listener, 1, Nack(talker.ssrc, range(30)))
        await asyncio.sleep(history.SECONDS + 601)
        assert sorted(resent(listener)) == list(range(10, 30))


def test_one_long_burst_keeps_only_its_newest():
    kept = history.History(8000)
    for number in range(70_000):
        packet = packets.RtpPacket(0, 0, number % 2**16, number * 160, 1, b"x" * 160)
        kept.add(packet, number * 0.02)
    assert kept.highest == 69_999 and len(kept) == pytest.approx(history.SECONDS * 50, abs=1)
    assert kept.get(kept.lowest) and not kept.get(kept.lowest - 1)
