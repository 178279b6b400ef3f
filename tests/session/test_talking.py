"""say(), talk() and the button, from the application's side."""

import asyncio
import itertools

import numpy as np
import pytest

import pocclient
from pocclient import Audio, DenyReason, RevokeReason, State, events, tbcp
from pocclient.server import Policy, Rights
from tests.support.programs import need_codec
from tests.support.sessions import (
    events_so_far,
    grant,
    group,
    heard,
    join,
    next_event,
    now,
    rtp,
    scripted_server,
    speak,
    uri,
)
from tests.support.sound import SPEECH, SPEECH_FILE, intelligibility, loud_seconds, silence, tone

CODECS = ["opus", "pcmu", "pcma", "g722", "amr", "amr-wb"]


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("ptime", [20, 120])
async def test_speech_arrives_whole(codec, ptime):
    need_codec(codec)
    async with group("a", "b", codec=codec, ptime=ptime) as (_, a, b):
        sent = await a.say(SPEECH_FILE)
        burst = await anext(b.bursts())
        recording = await burst.audio()
        live = Audio.join([frame async for frame in burst])
    assert (burst.talker.uri, burst.talker.name, burst.codec) == (uri("a"), "a", codec)
    assert burst.packets == a.stats.packets_sent and burst.loss == 0
    assert SPEECH.duration <= recording.duration == pytest.approx(sent)
    assert np.array_equal(live.samples, recording.samples)
    assert intelligibility(SPEECH, recording) > 0.93


@pytest.mark.parametrize("codec", ["opus", "pcmu", "g722"])
async def test_ten_millisecond_packets(codec):
    async with group("a", "b", codec=codec, ptime=10) as (_, a, b):
        await a.say(SPEECH)
        assert intelligibility(SPEECH, await heard(b)) > 0.93
        assert b.stats.packets_received == pytest.approx(SPEECH.duration * 100, abs=2)


async def test_numbering_pacing_and_the_release(net):
    times = []
    net.intercept = lambda datagram: times.append(datagram.time) if datagram.data[1] < 192 else 0
    async with scripted_server(codec="pcmu") as (peer, session):
        for _ in range(2):
            saying = asyncio.create_task(session.say(tone(2, rate=8000)))
            await peer.expect(tbcp.Request)
            peer.send(tbcp.Granted(peer.ssrc))
            release = await peer.expect(tbcp.Release)
            assert release.last_sequence == rtp(peer)[-1].sequence_number
            peer.send(tbcp.Idle(peer.ssrc))
            await saying
            await asyncio.sleep(1)
    sent = rtp(peer)
    assert [index for index, packet in enumerate(sent) if packet.marker] == [0, 100]
    assert {b.sequence_number - a.sequence_number for a, b in itertools.pairwise(sent)} == {1}
    assert times[99] - times[0] == pytest.approx(99 * 0.02)
    for packet, time in zip(sent, times, strict=True):
        elapsed = (packet.timestamp - sent[0].timestamp) % 2**32 / 8000
        assert elapsed == pytest.approx(time - times[0], abs=0.001)


async def test_each_session_starts_from_its_own_numbers():
    firsts = []
    for _ in range(2):
        async with scripted_server() as (peer, session):
            await grant(peer, session)
            await speak(session, tone(0.1))
            firsts.append(rtp(peer)[0])
    for name in ("ssrc", "sequence_number", "timestamp"):
        assert getattr(firsts[0], name) != getattr(firsts[1], name)


@pytest.mark.parametrize(("options", "seconds"), [({}, 0), ({"ignore_sequence": True}, 0.1)])
async def test_the_ignore_bit(options, seconds):
    async with scripted_server(**options) as (peer, session):
        await grant(peer, session)
        await speak(session, tone(seconds))
        session.release()
        assert (await peer.expect(tbcp.Release)).last_sequence is None


@pytest.mark.parametrize("reason", [*DenyReason, DenyReason(99)])
async def test_a_refusal_is_a_typed_error(reason):
    async with scripted_server() as (peer, session):
        saying = asyncio.create_task(session.say(tone(1)))
        await peer.expect(tbcp.Request)
        peer.send(tbcp.Deny(peer.ssrc, reason, "no\x1b[2J"))
        with pytest.raises(pocclient.FloorDenied) as error:
            await saying
    assert error.value.reason == reason and reason.sentence in str(error.value)
    assert "\x1b" not in str(error.value) and not peer.audio


@pytest.mark.parametrize("reason", RevokeReason)
async def test_a_revoke_stops_the_audio_at_once(reason):
    async with scripted_server() as (peer, session):
        saying = asyncio.create_task(session.say(tone(5)))
        await peer.expect(tbcp.Request)
        peer.send(tbcp.Granted(peer.ssrc))
        await asyncio.sleep(0.99)
        peer.send(tbcp.Revoke(peer.ssrc, reason))
        with pytest.raises(pocclient.FloorRevoked, match=r"after 1\.0 s") as error:
            await saying
        await asyncio.sleep(1)
    assert error.value.reason == reason and len(peer.audio) == 50


async def test_no_answer_is_a_time_out():
    async with scripted_server() as (_, session):
        with pytest.raises(pocclient.FloorTimeout):
            await session.say(tone(1))


async def test_the_talk_limit_and_retry_after():
    async with group("a", "b", policy=Policy(max_talk=2, alert_margin=1)) as (_, a, _):
        with pytest.raises(pocclient.FloorRevoked) as revoked:
            await a.say(tone(9))
        assert (revoked.value.sent, revoked.value.retry_after) == pytest.approx((2, 6))
        assert (await next_event(a, events.TimeAlmostUp)).time_left == pytest.approx(1)
        with pytest.raises(pocclient.FloorDenied, match="in 6 s"):
            await a.say(tone(1))
        await asyncio.sleep(a.retry_after)
        assert await a.say(tone(1)) > 1


async def test_cancelling_releases():
    async with group("a", "b") as (server, a, _):
        saying = asyncio.create_task(a.say(tone(20)))
        await asyncio.sleep(1)
        assert server.talker == a.me and a.time_left == pytest.approx(29, abs=0.1)
        saying.cancel()
        await asyncio.sleep(0.05)
        assert server.talker is None and a.state is State.NO_PERMISSION


async def test_cancelling_a_queued_request_leaves_the_queue():
    async with group("a", "b") as (server, a, b):
        await a.press()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(b.say(tone(1)), 1)
        await asyncio.sleep(0.05)
        assert server.queue == []


@pytest.mark.parametrize("error", [None, KeyError])
async def test_leaving_the_block_releases(error):
    try:
        async with pocclient.testing.ScriptedPeer() as peer:
            try:
                async with pocclient.connect(peer.address) as session:
                    await grant(peer, session)
                    if error:
                        raise error
            finally:
                await peer.expect(tbcp.Release)
    except KeyError:
        assert error
    assert session.state is State.CLOSED
    with pytest.raises(pocclient.NotConnected):
        await session.say(tone(1))


async def test_a_failing_source_releases():
    async def source():
        yield tone(0.5)
        raise OSError("the synthesiser died")

    async with group("a", "b") as (server, a, _):
        with pytest.raises(OSError, match="died"):
            await a.say(source())
        await asyncio.sleep(0.05)
        assert server.talker is None


async def test_a_source_that_stalls_for_good_raises_after_30_s():
    async def source():
        yield tone(0.5)
        await asyncio.sleep(1000)

    async with group("a", "b") as (_, a, _):
        with pytest.raises(pocclient.FloorRevoked) as error:
            await a.say(source())
        assert now() == pytest.approx(30.5, abs=0.2) and error.value.sent == pytest.approx(0.5)


async def test_a_pause_in_the_source_is_a_pause_in_the_recording():
    async with group("a", "b", codec="pcmu") as (_, a, b):
        async with a.talk() as floor:
            await floor.write(tone(0.5, rate=8000))
            await asyncio.sleep(1.5)
            await floor.write(tone(0.5, rate=8000))
        assert (await heard(b)).duration == pytest.approx(2, abs=0.01)


async def test_tasks_and_members_take_turns():
    async with group("a", "b", "c") as (_, a, b, c):
        await asyncio.gather(a.say(tone(1)), a.say(tone(2)), b.say(tone(3)))
        lengths = [round((await heard(c)).duration, 1) for _ in range(3)]
        assert lengths == [1, 3, 2]
        assert (await next_event(b, events.Queued)).position == 0


@pytest.mark.parametrize("grant_delay", [0, 0.1, 0.3, 0.6])
@pytest.mark.parametrize("word", [0.2, 1.5])
async def test_nothing_is_missing_at_either_end(net, grant_delay, word):
    async with group("a", "b") as (_, a, b):
        net.delay = grant_delay / 2
        a.press()
        await speak(a, tone(word), 0.01)
        await a.release()
        assert loud_seconds(await heard(b)) == pytest.approx(word, abs=0.006)


async def test_the_wait_for_the_grant_is_won_back_in_pauses():
    words = Audio.join([tone(0.4), silence(0.4)] * 4)
    async with scripted_server(codec="pcmu") as (peer, session):
        session.press()
        speaking = asyncio.create_task(speak(session, words))
        await asyncio.sleep(0.6)
        peer.send(tbcp.Granted(peer.ssrc))
        await speaking
        session.release()
        await peer.expect(tbcp.Release, timeout=0.06)
    loud = [packet for packet in rtp(peer) if len(set(packet.payload)) > 30]
    assert len(loud) == 4 * 20


async def test_speech_is_discarded_on_deny_and_while_queued():
    for answer in (tbcp.Deny(1, DenyReason.OTHER), tbcp.QueueStatus(1, pocclient.Priority.HIGH, 0)):
        async with scripted_server() as (peer, session):
            session.press()
            await speak(session, tone(0.2))
            peer.send(answer)
            await speak(session, tone(0.2))
            session.press()
            peer.send(tbcp.Granted(peer.ssrc))
            await asyncio.sleep(1)
            assert session.state is State.HAS_PERMISSION and not peer.audio


async def test_a_word_whose_grant_comes_too_late_is_dropped():
    async with scripted_server() as (peer, session):
        outcome = session.press()
        await speak(session, tone(0.2))
        session.release()
        assert (await peer.expect(tbcp.Release, timeout=1)).last_sequence is None
        peer.send(tbcp.Granted(peer.ssrc))
        await asyncio.sleep(1)
    assert await outcome == events.Cancelled(events.CancelCause.RELEASED) and not peer.audio


@pytest.mark.parametrize("tail", [0, 0.21])
async def test_only_what_is_said_with_the_button_down_is_sent(tail):
    async with group("a", "b", tail=tail) as (_, a, b):
        await speak(a, tone(0.5))
        a.press()
        await speak(a, tone(0.5))
        a.release()
        await speak(a, tone(0.5))
        assert loud_seconds(await heard(b)) == pytest.approx(0.5 + tail, abs=0.015)


async def test_the_microphone_does_not_leak_into_say():
    async with group("a", "b") as (_, a, b):
        await asyncio.gather(a.say(silence(1)), speak(a, tone(1)))
        assert loud_seconds(await heard(b)) == 0


async def test_a_flood_of_microphone_audio_is_bounded_and_counted():
    async with group("a", "b") as (_, a, _):
        a.press()
        a.feed(tone(25, rate=48000))
        assert a.stats.audio_dropped == pytest.approx(15)
        a.release(discard=True)


async def test_an_offer_keeps_the_microphone_shut_until_a_press():
    async with group("boss", "unit", "other") as (_, boss, unit, other):
        await boss.request_for(uri("unit"))
        assert await next_event(unit, events.Offered) == events.Offered(3)
        await speak(unit, tone(1))
        assert unit.stats.packets_sent == 0 and other.talker == unit.me
        assert isinstance(await unit.press(), events.Granted)
        await speak(unit, tone(0.5))
        unit.release()
        assert loud_seconds(await heard(other)) == pytest.approx(0.5, abs=0.01)


async def test_an_offer_that_is_not_taken_frees_the_floor():
    async with group("boss", "unit") as (server, boss, unit):
        await boss.press()
        await boss.request_for(unit.me)
        boss.release()
        await next_event(unit, events.OfferEnded)
        await asyncio.sleep(0.1)
        assert server.talker is None and now() == pytest.approx(3.2, abs=0.1)


async def test_only_a_dispatcher_may_ask_for_another():
    async with group("a", "b", policy=Policy(default_rights=Rights(dispatcher=False))) as (_, a, b):
        with pytest.raises(pocclient.FloorDenied, match="not a dispatcher"):
            await a.request_for(b.me.ssrc)
        with pytest.raises(pocclient.InvalidArgument, match="has not named"):
            await a.request_for("sip:nobody@example.org")
        assert await events_so_far(b) == [events.Joined()]


@pytest.mark.parametrize(
    "options",
    [
        {"codec": "mp3"},
        {"ptime": 25},
        {"priority": "urgent"},
        {"tail": -1},
        {"tail": None},
        {"name": 5},
        {"talk_limit": 0},
        {"answer": "maybe"},
        {"colour": "red"},
        {"password": "x"},
    ],
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(pocclient.InvalidArgument):
        pocclient.connect("127.0.0.1", **options)


async def test_cancelling_the_wait_for_a_press_lets_go():
    async with group("a", "b") as (_, a, b):
        await b.press()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(a.press(), 1)
        b.release()
        await speak(a, tone(1))
        assert a.stats.packets_sent == 0


@pytest.mark.parametrize("seconds", [0.6, 5])
async def test_a_say_that_closing_cuts_short_says_so(seconds):
    async with group("a", "b") as (_, _, b):
        saying = asyncio.create_task(b.say(tone(seconds)))
        await asyncio.sleep(0.21)
    with pytest.raises(pocclient.NotConnected, match=r"after 0\.2 s"):
        await saying


async def test_the_button_and_say_do_not_disturb_each_other():
    async with group("a", "b") as (_, a, _):
        saying = asyncio.create_task(a.say(tone(1)))
        await asyncio.sleep(0.2)
        assert isinstance(await a.press(), events.Denied)
        await a.release()
        assert await saying > 1
        async with a.talk():
            with pytest.raises(pocclient.InvalidArgument, match=r"floor\.write"):
                await a.say(tone(1))


async def test_leaving_sends_all_that_was_captured():
    async with group("b") as (server, b):
        async with join(server.address, "a") as a:
            a.press()
            a.feed(tone(4))
        assert loud_seconds(await heard(b)) == pytest.approx(4, abs=0.01)


async def test_preempting_loses_no_syllable(net):
    async with group("a", "b") as (_, a, b):
        await b.press()
        net.delay = 0.1
        a.press("preemptive")
        await speak(a, tone(1))
        await a.release()
        assert loud_seconds(await heard(b)) == pytest.approx(1, abs=0.01)


async def test_the_end_of_a_word_does_not_wait_for_the_next():
    async with group("a", "b", codec="pcmu", ptime=200) as (_, a, b):
        async with a.talk() as floor:
            await floor.write(tone(0.39, rate=8000))
            await asyncio.sleep(1)
            assert floor.sent == pytest.approx(0.4)
        assert (await heard(b)).duration == pytest.approx(0.4)
