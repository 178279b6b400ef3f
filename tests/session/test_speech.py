"""A say that outlasts a stall, the talk limit, a pre-emption or a lost server."""

import asyncio
import io

import numpy as np
import pytest

import pocclient
from pocclient import Audio, RevokeReason, State, events
from pocclient.server import Policy, serve
from tests.support.repair import Ear, assert_same_words, babble, field
from tests.support.sessions import group, join, next_event, now
from tests.support.sound import loud_seconds, tone

SAID = babble(12)


@pytest.mark.parametrize("policy", [Policy(), Policy(end_of_media=1)])
async def test_a_stalled_source_gives_up_the_floor_and_takes_it_again(policy):
    async def synthesiser():
        yield SAID[:1.92]
        await asyncio.sleep(20)
        yield SAID[1.92:]

    async with group("a", "b", policy=policy, codec="pcmu") as (server, a, b):
        ear, saying = Ear(b), asyncio.create_task(a.say(synthesiser()))
        await asyncio.sleep(5)
        assert server.talker is None
        await saying
        assert_same_words(SAID, await ear.recording())
        assert len(ear.bursts) == 2


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("seconds", [1, 3, 10])
async def test_a_say_completes_though_its_loop_was_blocked(net, seconds, repair):
    async with field(net) as f:
        ear = Ear(await f.join("listener"))
        with net.host("192.0.2.99") as host:
            async with join(f.server.address, "a", codec="pcmu", repair=repair) as a:
                saying = asyncio.create_task(a.say(SAID))
                await asyncio.sleep(2.2)
                host.stall(seconds)
                await saying
        assert_same_words(SAID, await ear.recording())


async def test_sent_is_a_place_in_the_source():
    async def word_by_word():
        for number in range(20):
            yield tone(0.256, 200 + 50 * number)
            await asyncio.sleep(0.7)

    async with group("a", "b", policy=Policy(max_talk=6)) as (_, a, _):
        with pytest.raises(pocclient.FloorRevoked) as error:
            await a.say(word_by_word())
    assert error.value.sent == pytest.approx(9 * 0.256)


async def test_whole_breaks_in_pauses_before_the_talk_limit():
    async with group("a", "b", policy=Policy(max_talk=5), codec="pcmu") as (_, a, b):
        ear = Ear(b)
        await a.say(SAID, whole=True)
        assert now() < 13
        parts = [await burst.audio() for burst in ear.bursts]
    assert len(parts) in (3, 4) and all(loud_seconds(part[-0.08:]) == 0 for part in parts[:-1])
    assert np.abs(Audio.join(parts).samples.astype(int) - SAID.samples).max() < 300


@pytest.mark.parametrize(("seconds", "bursts"), [(4.2, 1), (12, 3)])
async def test_whole_breaks_sound_with_no_pauses_only_if_it_must(seconds, bursts):
    async with group("a", "b", policy=Policy(max_talk=5)) as (_, a, b):
        ear = Ear(b)
        await a.say(tone(seconds), whole=True)
        assert loud_seconds(await ear.recording()) == pytest.approx(seconds, abs=0.02)
        assert len(ear.bursts) == bursts


@pytest.mark.parametrize("queuing", [True, False])
async def test_whole_goes_on_after_a_preemption(queuing):
    async with group("a", "b", "c", policy=Policy(queuing=queuing), codec="pcmu") as (_, a, b, c):
        ear, saying = Ear(c), asyncio.create_task(a.say(SAID, whole=True))
        await asyncio.sleep(2.1)
        await b.say(tone(20), priority="preemptive")
        await saying
        assert [burst.talker.name for burst in ear.bursts] == ["a", "b", "a"]
        heard = Audio.join([await ear.bursts[0].audio(), await ear.bursts[2].audio()])
    assert_same_words(SAID, heard)
    assert 0 <= heard.duration - SAID.duration < 0.05


@pytest.mark.parametrize("away", [6, 25])
async def test_whole_goes_on_after_the_talker_was_cut_off(net, away):
    async with field(net) as f:
        talker = await f.join("talker", codec="pcmu")
        ear = Ear(await f.join("listener"))
        f.fade("talker", 2.8, 2.8 + away)
        await talker.say(SAID, whole=True)
        heard = await ear.recording()
    assert SAID.duration <= heard.duration < SAID.duration + 3
    assert_same_words(SAID[-9:], heard[-9:])


async def test_a_lost_server_is_a_network_error_and_a_lost_floor():
    async with serve(policy=Policy(allow_alone=True)) as server:
        session = await pocclient.connect(server.address)
        saying = asyncio.create_task(session.say(SAID))
        await asyncio.sleep(1)
    with pytest.raises(pocclient.NetworkError) as error:
        await saying
    assert isinstance(error.value, pocclient.FloorRevoked) and session.state is State.RECONNECTING
    async with serve():
        await session.wait_connected()
        assert session.state is State.NO_PERMISSION
        await session.close()
    with pytest.raises(pocclient.NotConnected):
        await session.wait_connected()


async def test_whole_stops_when_the_operator_or_the_application_says_so():
    async with group("a", "b") as (server, a, _):
        for stop in (server.revoke, lambda: a.release(discard=True)):
            saying = asyncio.create_task(a.say(SAID, whole=True))
            await asyncio.sleep(1.01)
            stop()
            with pytest.raises(pocclient.FloorRevoked) as error:
                await saying
            assert error.value.sent == pytest.approx(1, abs=0.03)
        assert error.value.reason == RevokeReason.NO_PERMISSION


@pytest.mark.parametrize("at", [2.1, 11.5])
async def test_a_higher_priority_goes_ahead_of_our_own_say(at):
    async with group("a", "b", codec="pcmu") as (_, a, b):
        ear, saying = Ear(b), asyncio.create_task(a.say(SAID))
        await asyncio.sleep(at)
        await a.say(tone(1, 2000), priority="high")
        assert now() < at + 1.2
        await saying
        before, urgent, after = [await burst.audio() for burst in ear.bursts]
    assert urgent.duration == pytest.approx(1, abs=0.03)
    assert_same_words(SAID, Audio.join([before, after]))


async def test_a_higher_priority_goes_ahead_of_a_say_that_is_queued():
    async with group("a", "b", "c") as (_, a, b, c):
        ear = Ear(c)
        waiting = asyncio.gather(b.say(tone(3)), a.say(tone(2)))
        await next_event(a, events.Queued)
        await a.say(tone(1), priority="high")
        await waiting
        assert [round((await burst.audio()).duration) for burst in ear.bursts] == [3, 1, 2]


async def test_members_come_and_go():
    async with group("a") as (server, a):
        async with join(server.address, "b") as b:
            assert await next_event(a, events.MemberJoined) == events.MemberJoined(b.me)
        assert await next_event(a, events.MemberLeft) == events.MemberLeft(b.me)
        assert a.members == []


async def test_a_burst_is_saved_to_a_binary_file():
    async with group("a", "b") as (_, a, b):
        await a.say(tone(1))
        burst, file = await anext(b.bursts()), io.BytesIO()
        await burst.save(file, format="flac")
    assert file.getvalue().startswith(b"fLaC")
    assert burst.duration == pytest.approx((await burst.audio()).duration)


async def test_a_whole_speech_that_waits_for_its_server_can_be_stopped(net):
    async with field(net) as f:
        talker, _ = await f.join("talker"), await f.join("listener")
        saying = asyncio.create_task(talker.say(babble(20), whole=True))
        f.fade("talker", 1, 100)
        await asyncio.sleep(20)
        talker.release(discard=True)
        with pytest.raises(pocclient.PocError):
            await asyncio.wait_for(saying, 1)
