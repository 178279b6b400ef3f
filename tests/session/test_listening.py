"""Bursts, events and their readers."""

import asyncio

import pytest

import pocclient
from pocclient import Audio, Scanner, Talker, events, tbcp
from pocclient.rtp import packets, reception
from pocclient.session import driver
from tests.support.sessions import (
    events_so_far,
    group,
    heard,
    join,
    next_event,
    now,
    scripted_server,
    uri,
)
from tests.support.sound import loud_seconds, pitch, tone

FRAME = b"\x80\x00" * 80


async def stream(peer, sequences, ssrc=7):
    for sequence in sequences:
        peer.send_audio(FRAME, sequence, sequence * 160, ssrc=ssrc, marker=sequence == 0)
        await asyncio.sleep(0.02)


async def all_bursts(session):
    return [(burst.talker.name, burst.packets) async for burst in session.bursts()]


async def test_a_name_may_come_after_the_audio_or_never():
    async with scripted_server() as (peer, session):
        await stream(peer, range(5))
        burst = await anext(session.bursts())
        assert burst.talker == Talker(ssrc=7) and str(burst.talker) == "unknown"
        peer.send(tbcp.Taken(1, None, "sip:x", "X"))
        await stream(peer, range(5, 10))
        assert burst.talker == Talker("sip:x", "X", 7) and burst.packets == 10


async def test_t13_ends_a_burst_whose_idle_was_lost():
    async with scripted_server() as (peer, session):
        await stream(peer, range(5))
        assert (await heard(session)).duration == pytest.approx(0.1)
        assert now() == pytest.approx(4.3, abs=0.1) and session.talker is None


async def test_audio_that_the_idle_overtook_is_kept():
    async with scripted_server() as (peer, session):
        await stream(peer, range(5))
        peer.send(tbcp.Idle(1))
        await stream(peer, [6, 5])
        await asyncio.sleep(0.5)
        await stream(peer, [6, 7])
        await asyncio.sleep(1.1)
        assert session.talker is None
    # The copy is dropped, and what came after the burst had closed is a burst of its own.
    assert await all_bursts(session) == [(None, 7), (None, 1)]


async def test_an_old_idle_does_not_cut_a_burst():
    async with scripted_server() as (peer, session):
        peer.send(tbcp.Taken(1, 7, "sip:x", "X"))
        await stream(peer, range(5))
        peer.send(tbcp.Idle(1))
        await stream(peer, range(5, 50))
        assert session.talker.name == "X"
        burst = await anext(session.bursts())
    assert burst.packets == 50 and await all_bursts(session) == []


async def test_a_hand_over_keeps_the_two_talkers_apart():
    async with scripted_server() as (peer, session):
        peer.send(tbcp.Taken(1, 7, "sip:x", "X"))
        await stream(peer, range(4))
        peer.send(tbcp.Taken(1, 8, "sip:y", "Y"))
        await stream(peer, range(2), ssrc=8)
        await stream(peer, [4])
        await stream(peer, [2], ssrc=8)
    assert await all_bursts(session) == [("X", 5), ("Y", 3)]


async def test_a_new_codec_straight_after_the_last():
    async with (
        group("listener") as (server, listener),
        join(server.address, "a", codec="pcma") as a,
        join(server.address, "b", codec="opus") as b,
    ):
        await asyncio.gather(a.say(tone(1, 400)), b.say(tone(1, 900)))
        for hertz in (400, 900):
            live = Audio.join([frame async for frame in await anext(listener.bursts())])
            assert pitch(live) == pytest.approx(hertz, abs=2)
            assert loud_seconds(live) == pytest.approx(1, abs=0.01)


async def test_a_floor_without_audio_is_no_burst():
    async with group("a", "b") as (_, a, b):
        await a.press()
        await a.release()
    assert await all_bursts(b) == []


async def test_an_endless_talk_is_cut_into_bursts(monkeypatch):
    monkeypatch.setattr(reception, "MAX_SECONDS", 1.0)
    async with scripted_server() as (peer, session):
        peer.send(tbcp.Taken(1, 7, "sip:x", "X"))
        await stream(peer, range(120))
    bursts = await all_bursts(session)
    assert len(bursts) == 3 and {name for name, _ in bursts} == {"X"}
    assert sum(count for _, count in bursts) == 120


async def test_each_taken_that_asks_is_acknowledged_but_reported_once():
    async with scripted_server() as (peer, session):
        for _ in range(2):
            peer.send(tbcp.Taken(1, 7, "sip:x", "X", 12, wants_ack=True))
            assert await peer.expect(tbcp.Ack) == tbcp.Ack(session.me.ssrc, 18)
        assert await events_so_far(session) == [
            events.Joined(),
            events.Taken(Talker("sip:x", "X", 7), 12),
        ]


async def test_a_private_client_never_sends_its_identity(net):
    sent = []
    net.intercept = sent.append
    async with group("b") as (server, b), join(server.address, "secret", private=True) as a:
        await a.say(tone(0.1))
        talker = (await anext(b.bursts())).talker
    assert talker == Talker("sip:anonymous2@anonymous.invalid", None, a.me.ssrc, anonymous=True)
    assert not any(b"secret" in datagram.data for datagram in sent)


async def test_members_come_and_go():
    async with group("a") as (server, a):
        async with join(server.address, "b") as b:
            await asyncio.sleep(0.1)
            assert (a.members, b.members) == ([b.me], [a.me])
        await asyncio.sleep(0.1)
        assert a.members == []


async def test_a_large_group_is_named_over_several_reports():
    async with group(*map(str, range(70))) as (_, *sessions):
        await asyncio.sleep(15)
        assert {member.uri for member in sessions[-1].members} == set(map(uri, range(69)))


async def test_live_frames_come_on_the_clock():
    async with group("a", "b") as (_, a, b):
        saying = asyncio.create_task(a.say(tone(1)))
        times = [now() async for _ in await anext(b.bursts())]
        await saying
    assert times == pytest.approx([times[0] + 0.02 * index for index in range(51)])


async def test_a_slow_or_failing_reader_holds_nobody_up():
    async def failing(burst):
        async for _ in burst:
            raise KeyError

    async def timed(burst, nap):
        count = 0
        async for _ in burst:
            count += 1
            await asyncio.sleep(nap)
        return count, now()

    async with group("a", "b") as (_, a, b):
        saying = asyncio.create_task(a.say(tone(1)))
        burst = await anext(b.bursts())
        readers = (failing(burst), timed(burst, 0.5), timed(burst, 0), saying)
        error, slow, quick, _ = await asyncio.gather(*readers, return_exceptions=True)
    assert isinstance(error, KeyError)
    assert slow[0] == quick[0] == 51 and quick[1] < 1.3


async def test_two_readers_each_get_everything():
    async with group("a", "b") as (_, a, b):
        first, second = b.events(), b.events()
        await a.say(tone(0.1))
    seen = [event async for event in first]
    assert len(seen) >= 4 and seen == [event async for event in second]


async def test_overflow_is_reported(monkeypatch, caplog):
    monkeypatch.setattr(driver, "MAX_EVENTS", 4)
    monkeypatch.setattr(driver, "MAX_BURSTS", 2)
    async with group("a", "b") as (_, a, b):
        for hertz in (300, 400, 500, 600, 700):
            await a.say(tone(0.2, hertz))
        assert await anext(b.events()) == events.Overflow("events", 8)
        assert pitch(await heard(b)) == pytest.approx(600, abs=5)
        while (overflow := await next_event(b, events.Overflow)).stream != "bursts":
            pass
    assert overflow.missed == 3 and "fell behind" in caplog.text


async def test_malformed_datagrams_are_counted_and_dropped():
    async with scripted_server() as (peer, session):
        for junk in (
            b"\x80",
            b"hello",
            b"\x85\xcc\x00\x09PoC1",
            b"\x80\x63" + bytes(20),
            bytes(5000),
        ):
            peer.send(junk)
        peer.send(b"\x84\xcc\x00\x02\0\0\0\1PoC1" + tbcp.encode(tbcp.Idle(1)))
        await next_event(session, events.Idle)
        assert session.stats.malformed == 6


async def test_the_scanner_plays_the_first_group_that_talks():
    async with group("me", "a") as (_, ops, a), group("me", "b") as (_, chat, b):
        scanner = Scanner([ops, chat])

        async def talk():
            chatting = asyncio.create_task(b.say(tone(3, 400)))
            await asyncio.sleep(1)
            await a.say(tone(1, 900))
            await chatting

        talking = asyncio.create_task(talk())
        played = []
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(4):
                async for frame in scanner:
                    played.append((round(pitch(frame), -2), scanner.playing[0]))
        await talking
    assert [played[at] for at in (25, 75, 125)] == [(400, chat), (900, ops), (400, chat)]
    assert len(played) == pytest.approx(150, abs=5)


def test_names_print_as_text():
    assert str(Talker(name="\x1b[31mEve\r\n\u202e 田中")) == "\ufffd[31mEve\ufffd\ufffd\ufffd 田中"
    assert pocclient.printable("Zoë") == "Zoë"


@pytest.mark.parametrize("ptime", [20, 100, 200])
@pytest.mark.parametrize("fault", ["jitter", "first packet lost", "old idle and a loss"])
@pytest.mark.parametrize("repair", [False, True])
async def test_back_to_back_bursts_are_heard_whole(net, ptime, fault, repair):
    async with group("a", "b", codec="pcmu", ptime=ptime, repair=repair) as (server, a, b):
        address, count = b._driver.link.sockets[0].address, 0

        def spoil(datagram):
            nonlocal count
            count += datagram.destination == address and datagram.data[1] < 192
            if datagram.destination != address or datagram.data[1] >= 192:
                return 0
            if fault == "old idle and a loss" and count == 3:
                server._ports.main.send(tbcp.encode(tbcp.Idle(1)), address)
                return float("inf")
            return (
                float("inf") if fault == "first packet lost" and count == 2000 // ptime + 1 else 0
            )

        async def listen():
            return [(burst, [frame async for frame in burst]) async for burst in b.bursts()]

        net.intercept, net.jitter = spoil, 0.03 * (fault == "jitter")
        listening = asyncio.create_task(listen())
        for _ in range(4):
            await a.say(tone(2, rate=8000))
        await asyncio.sleep(2)
    bursts = await listening
    lost = fault != "jitter" and not repair
    assert sum(burst.packets for burst, _ in bursts) == 8000 // ptime - lost
    assert sum(loud_seconds(Audio.join(live)) for _, live in bursts) > 7.5
    assert {burst.talker.name for burst, _ in bursts} == {"a"}


async def test_a_late_track_misses_nothing_and_a_late_scanner_skips_the_past():
    async with group("a", "b", "c") as (_, a, b, c):
        await a.say(tone(12))
        await asyncio.sleep(10)
        track, scanner = b.track(), Scanner([c])
        samples = [(await track.recv()).to_ndarray()[0] for _ in range(700)]
        track.stop()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(aiter(scanner)), 1)
    assert loud_seconds(Audio.join(Audio(s, 48000) for s in samples)) == pytest.approx(12, abs=0.02)
    assert scanner.missed == 601


async def test_asking_for_privacy_takes_a_member_off_the_list():
    async with group("b") as (server, b), pocclient.testing.ScriptedPeer() as peer:
        await peer.join(server.address, "sip:shy")
        peer.send(tbcp.Request(peer.ssrc, privacy=True))
        assert (await next_event(b, events.Taken)).talker.anonymous and b.members == []


async def test_a_talker_keeps_its_name_when_the_server_changes_its_ssrc():
    async with scripted_server() as (peer, session):
        peer.send(tbcp.Taken(peer.ssrc, 7, "sip:bob", "Bob"))
        for n in range(50):
            packet = packets.RtpPacket(0, n in (0, 25), n, 160 * n, 7 + n // 25, b"\x20" * 160)
            peer.send(packet.serialize())
            await asyncio.sleep(0.02)
        bursts = session.bursts()
        heard = [await anext(bursts), await anext(bursts)]
    assert [(burst.talker.name, burst.packets) for burst in heard] == [("Bob", 25)] * 2
