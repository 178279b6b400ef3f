"""The playout, fed traces of packets on a simulated clock."""

import asyncio
from random import Random

import numpy as np
import pytest

from pocclient import Audio, Talker
from pocclient.audio.codecs import CODECS
from pocclient.rtp import playout
from pocclient.rtp.delay import DelayEstimator
from pocclient.rtp.packets import RtpPacket
from pocclient.rtp.reception import Reception
from pocclient.rtp.recording import record
from tests.support.programs import need_codec
from tests.support.sessions import group, now, speak
from tests.support.sound import SPEECH, frames, intelligibility, loud_seconds, silence, tone

WORDS = Audio.join([tone(0.4, rate=8000), silence(0.2, 8000)] * 25)


def packetise(audio, name="pcmu", seconds=0.02, sequence=0, timestamp=0, loss=0.0):
    """Return (send time, packet) pairs."""
    codec = CODECS[name]
    encoder = codec.encoder(codec.format)
    encoder.expect_loss(loss)
    whole = [f for f in frames(audio.resample(codec.rate), seconds) if f.duration > seconds * 0.999]
    ticks = round(seconds * codec.format.clock_rate)
    return [
        (
            index * seconds,
            RtpPacket(
                *(codec.format.payload_type, index == 0, (sequence + index) % 2**16),
                *((timestamp + index * ticks) % 2**32, 7, encoder.encode(frame.samples)),
            ),
        )
        for index, frame in enumerate(whole)
    ]


class Played:
    """Runs a trace of (arrival time, packet) pairs to its end."""

    def __init__(self, trace, name="pcmu", estimator=None):
        codec = CODECS[name]
        trace = sorted(trace, key=lambda item: item[0])[::-1]
        self.estimator = estimator or DelayEstimator()
        reception = Reception(Talker(), codec.format, trace[-1][1], self.estimator)
        reception.add(trace[-1][1], trace.pop()[0])
        player = playout.Playout(reception, codec.decoder(codec.format))
        pieces, self.delays = [], []
        while not player.finished:
            while trace and trace[-1][0] <= player.due:
                reception.add(trace[-1][1], trace.pop()[0])
                if not trace:
                    reception.ended_at = reception.last_arrival
            pieces.append(player.pull())
            self.delays.append(player.due - player._position - player._filled)
        self.live = Audio(np.concatenate(pieces), codec.rate)
        self.recording = Audio(record(reception, codec.decoder(codec.format)), codec.rate)

    def delay_at(self, share):
        return self.delays[int(share * len(self.delays))]


def jittered(trace, jitter, loss=0.0, seed=1):
    random = Random(seed)
    return [(t + jitter * random.random(), p) for t, p in trace if random.random() >= loss]


@pytest.mark.parametrize("seconds", [0.01, 0.02, 0.06, 0.2, 0.4])
def test_a_clean_path_plays_everything_after_10_ms_across_both_wraps(seconds):
    sound = tone(2.4, rate=8000)
    played = Played(packetise(sound, "pcmu", seconds, 2**16 - 3, 2**32 - 500))
    assert len(played.live) == len(sound)
    assert np.abs(played.live.samples.astype(int) - sound.samples).max() < 300
    assert played.delay_at(0) <= 0.0101


def test_reordering_and_duplicates_leave_the_recording_exact():
    clean = packetise(WORDS)
    played = Played(jittered(clean, 0.06) + jittered(clean[::5], 0.1, seed=2))
    assert np.array_equal(played.recording.samples, Played(clean).recording.samples)
    assert loud_seconds(played.live) == pytest.approx(10, abs=0.15)


def test_an_overtaken_first_packet_is_still_played():
    trace = packetise(tone(1, rate=8000))
    trace[0] = (0.045, trace[0][1])
    assert Played(trace).live.duration == pytest.approx(1, abs=0.001)


def test_the_margin_follows_jitter_and_is_remembered():
    first = Played(jittered(packetise(WORDS), 0.06))
    assert 0.055 < first.delay_at(0.9) < 0.085
    second = Played(packetise(WORDS), estimator=first.estimator)
    assert second.delay_at(0) > 0.05 and second.delay_at(0.9) < 0.015


def test_a_spike_loses_no_speech_and_its_delay_goes_away():
    played = Played([(3.5 if 3.1 < t < 3.5 else t, p) for t, p in packetise(WORDS)])
    assert loud_seconds(played.live) >= 10
    assert played.delay_at(0.35) > 0.3 and played.delay_at(0.95) < 0.02


def test_delay_shrinks_even_without_pauses():
    played = Played([(max(t, 0.2), p) for t, p in packetise(tone(15, rate=8000))])
    assert played.delay_at(0.01) > 0.2 and played.delay_at(0.95) < 0.03
    assert np.abs(np.diff(played.live.samples.astype(int))).max() < 4500


def test_a_packet_too_late_for_the_speaker_is_in_the_recording():
    clean = packetise(tone(2, 430, rate=8000))
    played = Played([(t + (0.5 if index == 20 else 0), p) for index, (t, p) in enumerate(clean)])
    assert np.array_equal(played.recording.samples, Played(clean).recording.samples)
    assert not np.array_equal(played.live.samples[:8000], played.recording.samples[:8000])


def test_dtx_gaps_keep_their_length():
    trace = [(t, p) for t, p in packetise(WORDS) if len(set(p.payload)) > 1]
    for number, (_, packet) in enumerate(trace):
        packet.sequence_number = number
    played = Played(trace)
    assert played.live.duration == pytest.approx(14.8) == played.recording.duration
    assert max(played.delays[:-10]) < 0.011


@pytest.mark.parametrize("jump", [2**30, -(2**30)])
def test_a_timestamp_jump_is_not_a_day_of_silence(jump):
    trace = packetise(tone(2, rate=8000))
    for _, packet in trace[50:]:
        packet.timestamp = (packet.timestamp + jump) % 2**32
    played = Played(trace)
    assert played.live.duration == pytest.approx(2, abs=0.03) == played.recording.duration


@pytest.mark.parametrize("name", CODECS)
def test_concealment_beats_silence(name):
    need_codec(name)
    trace = packetise(SPEECH, name)
    clean = Played(trace, name).recording
    kept = [item for index, item in enumerate(trace) if index % 10 != 5]
    decoder = CODECS[name].decoder(CODECS[name].format)
    holed = Audio.join(
        silence(0.02, clean.rate)
        if index % 10 == 5
        else Audio(decoder.decode(packet.payload), clean.rate)
        for index, (_, packet) in enumerate(trace)
    )
    played = Played(kept, name)
    assert len(played.recording) == len(clean)
    assert intelligibility(SPEECH, played.recording) > intelligibility(SPEECH, holed) + 0.02
    assert played.live.duration == pytest.approx(clean.duration, abs=0.05)


@pytest.mark.parametrize("name", CODECS)
def test_damaged_payloads_are_concealed(name):
    need_codec(name)
    trace, random = packetise(SPEECH, name), Random(1)
    for _, packet in trace[10:100:3]:
        packet.payload = random.randbytes(random.randint(1, 40))
    assert Played(trace, name).recording.duration == pytest.approx(SPEECH.duration, abs=1)


def test_opus_redundancy_brings_lost_frames_back():
    def score(loss):
        played = Played(jittered(packetise(SPEECH, "opus", loss=loss), 0.04, 0.15), "opus")
        return intelligibility(SPEECH, played.recording)

    assert score(0.15) > score(0) + 0.03


@pytest.mark.parametrize("loss", [0, 0.1])
async def test_redundancy_is_sent_only_when_a_listener_loses_packets(net, loss):
    random, payloads = Random(1), []
    async with group("a", "b") as (_, a, b):
        listener = b._driver.link.sockets[0].address

        def lossy_last_hop(datagram):
            if datagram.destination == listener and datagram.data[1] < 192:
                payloads.append(datagram.data[12:])
                return float("inf") if random.random() < loss else 0
            return 0

        net.intercept = lossy_last_hop
        await a.say(Audio.join([SPEECH, SPEECH]))
    decoder = CODECS["opus"].decoder(CODECS["opus"].format)
    protected = np.mean([decoder.recover(payload) is not None for payload in payloads])
    assert protected > 0.4 if loss else protected == 0
    assert np.mean([len(payload) for payload in payloads]) * 8 * 50 <= 32_000


@pytest.mark.parametrize("skew", [-200e-6, 200e-6])
def test_clock_drift_does_not_build_up_delay(skew):
    played = Played([(t * (1 + skew), p) for t, p in packetise(Audio.join([WORDS] * 19))])
    # Untreated, 200 ppm would add up to 57 ms by the end.
    assert 0 < played.delay_at(0.99) - skew * 0.99 * 285 < 0.02
    assert np.count_nonzero(played.live.samples) == pytest.approx(190 * 8000, rel=0.011)


@pytest.mark.parametrize(("hop", "margin"), [(0.01, 0.01), (0.001, 0.004)])
async def test_mouth_to_ear_is_a_frame_the_path_and_the_least_margin(net, hop, margin):
    net.delay = hop
    async with group("a", "b", codec="pcmu") as (_, a, b):
        await a.press()
        spoken = now()
        speaking = asyncio.create_task(speak(a, tone(0.5, rate=8000)))
        await anext(aiter(await anext(b.bursts())))
        assert now() - spoken == pytest.approx(0.02 + 2 * hop + margin)
        await speaking


def test_a_long_gap_in_a_recording_is_silence_and_costs_no_decoding():
    codec, made_up = CODECS["pcmu"], []
    (_, first), (_, second) = packetise(tone(0.04, rate=8000))
    second.timestamp += 100 * 8000
    reception = Reception(Talker(), codec.format, first, DelayEstimator())
    reception.add(first, 0)
    reception.add(second, 100)
    decoder = codec.decoder(codec.format)
    decoder.conceal = lambda count: made_up.append(count) or np.zeros(count, np.int16)
    assert len(record(reception, decoder)) == 100.04 * 8000
    assert sum(made_up) < 8000


@pytest.mark.parametrize("hours", [-10, 10])
def test_a_repair_with_a_wild_timestamp_makes_no_hours_of_silence(hours):
    codec = CODECS["pcmu"]
    first, second, third = (packet for _, packet in packetise(tone(0.06, rate=8000)))
    second.timestamp = (second.timestamp + hours * 3600 * 8000) % 2**32
    reception = Reception(Talker(), codec.format, first, DelayEstimator())
    for packet in (first, third, second):
        reception.add(packet, 0, resent=packet is second)
    assert len(record(reception, codec.decoder(codec.format))) == 480
