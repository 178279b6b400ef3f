"""Fades delay words, and lose none."""

import asyncio

import numpy as np
import pytest

import pocclient
from pocclient import Audio, events
from pocclient.audio.codecs import DIRECT_RTX
from pocclient.rtp import packets
from pocclient.rtp.playout import Playout
from pocclient.server import Policy
from pocclient.testing import Network
from tests.support.programs import need_codec
from tests.support.repair import Ear, assert_same_words, babble, field, words
from tests.support.sessions import next_event, now, speak
from tests.support.sound import SPEECH

SAID = babble(6)
HOPS = pytest.mark.parametrize("hop", ["talker", "listener"])
FADES = {
    "short": [(1, 1.07), (2, 2.26), (2.5, 2.6), (4, 4.2)],
    "long": [(1, 4)],
    "start": [(0.09, 1.2)],
    "end": [(5.2, 7.5)],
    "nearly all": [(0.2, 3.3), (3.6, 6.6)],
}


async def say_through(net, fades, hop, said=SAID, way="direct", **options):
    async with field(net) as f:
        talker = await f.join("talker", way, **options)
        listener = await f.join("listener", way, **options)
        ear = Ear(listener)
        for start, end in fades:
            f.fade(hop, start, end)
        await talker.say(said)
        await asyncio.sleep(12)
        assert sum(burst.packets for burst in ear.bursts) == talker.stats.packets_sent
        assert [burst.loss for burst in ear.bursts] == [0]
        assert listener.stats.packets_repaired > 0 and listener.stats.packets_lost == 0
        assert (talker.stats.packets_resent > 0) == (hop == "talker")
        return ear, await ear.recording()


@HOPS
@pytest.mark.parametrize("kind", FADES)
async def test_a_fade_loses_nothing(net, hop, kind):
    ear, recording = await say_through(net, FADES[kind], hop, codec="pcmu")
    assert np.abs(recording.samples.astype(int) - SAID.samples).max() < 300
    assert_same_words(SAID, ear.played)


@HOPS
@pytest.mark.parametrize(
    ("codec", "ptime", "way"),
    [
        ("opus", 10, "srtp"),
        ("opus", 120, "sdp"),
        ("g722", 20, "direct"),
        ("pcma", 200, "direct"),
        ("amr", 60, "srtp"),
        ("amr-wb", 20, "sdp"),
    ],
)
async def test_every_codec_packet_time_and_way_in(net, hop, codec, ptime, way):
    need_codec(codec)
    fades = [(1, 3.5), (5.5, 7)]
    _, recording = await say_through(net, fades, hop, way=way, codec=codec, ptime=ptime)
    assert recording.duration == pytest.approx(SAID.duration, abs=ptime / 1000 + 0.02)


@HOPS
@pytest.mark.parametrize("seed", range(4))
def test_repairs_that_overtake_each_other_are_all_played(hop, seed, monkeypatch):
    played, play = [], Playout._play
    monkeypatch.setattr(Playout, "_play", lambda self, p: played.append(p) or play(self, p))
    net = Network(seed)
    net.run(say_through(net, [(2.2, 4.5)], hop, babble(3), codec="pcmu"))
    assert len(played) == 150


async def test_random_loss_is_concealed_and_never_waited_for(net):
    async with field(net) as f:
        talker, ear = await f.join("talker"), Ear(await f.join("listener"))
        for start in np.arange(0.5, 5, 0.2):
            f.fade("listener", start, start + (0.1 if 3 < start < 3.2 else 0.02))
        await talker.say(SAID)
        await asyncio.sleep(3)
    assert ear.most_behind == 0 and ear.bursts[0].loss == 0


@HOPS
async def test_through_the_servers_transcoding(net, hop):
    async with field(net) as f:
        talker = await f.join("talker", codec="g722")
        ear = Ear(await f.join("listener", "srtp", codec="pcmu"))
        f.fade(hop, 1, 3)
        f.fade(hop, 5.5, 7)
        await talker.say(SAID)
        await asyncio.sleep(8)
        assert [(burst.codec, burst.loss) for burst in ear.bursts] == [("pcmu", 0)]
        assert_same_words(SAID, await ear.recording())
        assert_same_words(SAID, ear.played)


async def test_the_time_is_won_back_with_the_pitch_kept_and_at_most_a_quarter_faster(net):
    said = Audio(0.3 * np.sin(2 * np.pi * 110 * np.arange(8000 * 20) / 8000), 8000)
    ear, _ = await say_through(net, [(1, 3)], "listener", said, codec="pcmu")
    loud = [(at, frame) for at, frame in ear.frames if frame.samples.std() > 1000]
    assert 1.3 < ear.most_behind < 2.4 and loud[-1][0] - loud[0][0] < 20.1
    assert words(ear.played) == pytest.approx([110], abs=3)
    catching_up = sum(frame.duration for at, frame in loud if at < loud[0][0] + 10)
    assert 6 < catching_up < 8.1


async def test_after_one_fade_the_next_is_not_heard(net):
    ear, _ = await say_through(net, [(0.7, 0.95), (4.02, 4.22)], "listener", codec="pcmu")
    word = SAID[3.84:4.24].samples[8:-8]
    late = ear.played[3.5:].samples.astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(late, len(word))
    assert min(np.abs(window - word).max() for window in windows[:12000]) < 300


async def test_a_clean_link_gets_no_delay_and_few_bytes_more(net):
    async def cost(repair):
        async with field(net) as f:
            net.jitter = 0
            talker = await f.join("talker", repair=repair)
            ear = Ear(await f.join("listener", repair=repair))
            f.wire.clear()
            began = now()
            await talker.say(Audio.join([SPEECH] * 5))
            return ear.frames[0][0] - began, sum(len(d.data) + 28 for d in f.wire)

    (plain_delay, plain), (delay, size) = await cost(False), await cost(True)
    assert delay == pytest.approx(plain_delay) and plain < size < 1.02 * plain


@pytest.mark.parametrize("way", ["direct", "sdp"])
async def test_who_does_not_repair_sees_nothing_of_it(net, way):
    async with field(net) as f:
        talker = await f.join("talker", way, codec="pcmu")
        ear = Ear(await f.join("plain", way, repair=False))
        f.fade("talker", 1, 2)
        await talker.say(SAID)
        await asyncio.sleep(3)
        for packet in f.sent_to("plain"):
            if isinstance(packet, packets.RtpPacket):
                assert packet.payload_type == 0
            else:
                assert not packet.repairs and packet.reference_time is None
        assert ear.bursts[0].loss == pytest.approx(1 / 6, abs=0.01)


async def test_what_a_plain_talker_lost_is_not_waited_for(net):
    async with field(net) as f:
        talker = await f.join("talker", codec="pcmu", repair=False)
        ear = Ear(await f.join("listener"))
        f.fade("talker", 1, 2)
        await talker.say(SAID)
        await asyncio.sleep(3)
        assert ear.most_behind < 0.3 and ear.bursts[0].loss == pytest.approx(1 / 6, abs=0.01)


async def test_a_wait_with_no_answer_ends_and_counts_as_loss(net):
    async with field(net) as f:
        talker = await f.join("talker", codec="pcmu")
        ear = Ear(await f.join("listener"))
        f.fade("listener", 1, 1.5)
        fading = net.intercept
        net.intercept = lambda d: float("inf") if d.data[1] & 127 == DIRECT_RTX[0] else fading(d)
        await talker.say(SAID)
        await asyncio.sleep(6)
        assert ear.bursts[0].loss == pytest.approx(25 / 300, abs=0.01) and ear.most_behind < 3
        assert words(ear.played)[-6:] == pytest.approx(words(SAID)[-6:], abs=12)


async def test_a_burst_that_is_behind_finishes_before_the_next_starts(net):
    first, second = babble(3.84), babble(1.92, seed=2)
    async with field(net) as f:
        a, b = await f.join("a", codec="pcmu"), await f.join("b", codec="pcmu")
        ear = Ear(await f.join("listener"))
        f.fade("listener", 1, 3.8)
        await asyncio.gather(a.say(first), b.say(second, priority="normal"))
        await asyncio.sleep(6)
    assert [burst.talker.name for burst in ear.bursts] in (["a", "b"], ["b", "a"])
    ordered = [first, second] if ear.bursts[0].talker.name == "a" else [second, first]
    assert_same_words(Audio.join(ordered), ear.played)
    for (at, frame), (following, _) in zip(ear.frames, ear.frames[1:], strict=False):
        assert following - at > frame.duration - 0.011


@pytest.mark.parametrize(("away", "way"), [(12, "direct"), (58, "direct"), (10, "srtp")])
async def test_bursts_said_while_out_of_reach_come_afterwards_in_order(net, away, way):
    said = [babble(2, seed) for seed in range(3)]
    async with field(net) as f:
        a, b = await f.join("a", codec="pcmu"), await f.join("b", codec="pcmu", private=True)
        ear = Ear(await f.join("away", way))
        f.fade("away", 0, away)
        for talker, audio in zip((a, b, a), said, strict=True):
            await talker.say(audio)
        await asyncio.sleep(away + 20)
        assert [(str(burst.talker), burst.late) for burst in ear.bursts] == [
            ("a", True),
            ("anonymous", True),
            ("a", True),
        ]
        assert (ear.bursts[2].started - ear.bursts[0].started).seconds == 4
        assert_same_words(Audio.join(said), ear.played)
        assert not any(b"sip:b@" in d.data for d in f.wire if d.source[0] == "192.0.2.1")


@pytest.mark.parametrize("away", [5, 8, 15])
async def test_a_long_absence_in_mid_burst_plays_nothing_twice(net, away):
    said = babble(12)
    async with field(net) as f:
        talker = await f.join("talker", codec="pcmu")
        ear = Ear(await f.join("listener"))
        f.fade("listener", 2, 2 + away)
        await talker.say(said)
        await asyncio.sleep(30)
        assert sum(burst.packets for burst in ear.bursts) == talker.stats.packets_sent
        assert_same_words(said, ear.played)


async def test_say_returns_once_the_server_has_it_all(net):
    async with field(net) as f:
        talker = await f.join("talker")
        await f.join("listener")
        f.fade("talker", 1.5, 4)
        began = now()
        await talker.say(babble(2))
        assert now() - began > 4 and f.server.talker is None
        assert await next_event(talker, events.Released) == events.Released(0)


async def test_the_talker_is_told_what_never_got_there(net):
    async with field(net) as f:
        talker = await f.join("talker", codec="pcmu")
        await f.join("listener")
        await talker.press()
        f.fade("talker", 1, 5.5)
        await speak(talker, babble(2))
        talker.release()
        released = await next_event(talker, events.Released)
        assert released.undelivered == pytest.approx(1, abs=0.05)

        f.fade("talker", 1.1, 5.6)
        with pytest.raises(pocclient.ServerLost, match=r"after 1\.0 s.*not confirmed 1\.0 s"):
            await talker.say(babble(2))


async def test_a_preemptive_request_does_not_wait_for_repairs(net):
    async with field(net, Policy(grace=1)) as f:
        talker, urgent = await f.join("talker"), await f.join("urgent")
        resent = DIRECT_RTX[111]
        f.fade("talker", 0.5, 0.9)
        fading = net.intercept
        net.intercept = lambda d: float("inf") if d.data[1] & 127 == resent else fading(d)
        saying = asyncio.create_task(talker.say(babble(1)))
        await asyncio.sleep(1.5)
        began = now()
        assert isinstance(await urgent.press("preemptive"), events.Granted)
        assert now() - began < 0.2
        with pytest.raises(pocclient.ServerLost) as error:
            await saying
        assert error.value.undelivered == pytest.approx(0.4, abs=0.03)
