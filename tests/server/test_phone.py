"""A plain phone in a group: one stream in its ear, and `*` and `#` for the floor."""

import asyncio
import itertools
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pocclient import Audio, Priority, Talker
from pocclient.audio import tones
from pocclient.rtp import packets
from pocclient.rtp.packets import RtpPacket, wrapped
from pocclient.server import Policy, Rights
from pocclient.server.phone.adapter import LONGEST_TURN
from pocclient.server.phone.keys import key_in_info
from pocclient.server.phone.splicer import Splicer
from tests.support.phone import AUDIO, COMFORT_NOISE, PCMU, phone_in
from tests.support.sessions import group, heard, join
from tests.support.sound import SHORT, intelligibility, loud_seconds, tone


def starts_with(audio, name):
    wanted = tones.tone(name, 8000).samples
    return (
        len(audio) >= len(wanted) and np.corrcoef(wanted, audio.samples[: len(wanted)])[0, 1] > 0.99
    )


def assert_one_stream(heard, ticks=160):
    assert len({(packet.ssrc, packet.payload_type) for packet in heard}) == 1
    for before, after in itertools.pairwise(heard):
        assert wrapped(after.sequence_number - before.sequence_number, 16) == 1
        step = wrapped(after.timestamp - before.timestamp, 32)
        assert step == ticks or (step > ticks and after.marker)


async def test_one_stream_in_one_codec_whoever_talks():
    offer = "m=audio {port} RTP/AVP 0 8 111\r\na=rtpmap:111 opus/48000/2\r\n"
    async with group() as (server,), phone_in(server, offer) as phone:
        for codec, ptime in [("opus", 20), ("pcmu", 20), ("pcmu", 60), ("pcma", 20), ("opus", 10)]:
            async with join(server.address, codec, codec=codec, ptime=ptime) as talker:
                for pause in (0, 2):
                    await talker.say(tone(0.3))
                    await asyncio.sleep(pause)
        assert_one_stream(phone.heard)
        span = wrapped(phone.heard[-1].timestamp - phone.heard[0].timestamp, 32) / 8000
        assert span == pytest.approx(5 * 0.6 + 4 * 2, abs=0.6)
        assert loud_seconds(await phone.listen()) == pytest.approx(3, abs=0.06)


async def test_star_talks_and_hash_stops():
    async with group("ann") as (server, ann), phone_in(server) as phone:
        await phone.speak(tone(0.5))
        await phone.press("5")
        assert server.talker is None and not ann.stats.packets_received and not phone.heard
        await phone.press("*")
        assert starts_with(await phone.listen(0.3), "go-ahead")
        phone.timestamp += 2400
        await phone.speak(SHORT)
        await phone.press("#")
        await phone.speak(tone(0.5))
        assert server.talker is None and starts_with(await phone.listen(), "end of burst")
        burst = await anext(ann.bursts())
        recording = await burst.audio()
        assert burst.talker.name == "Phone" and [m.name for m in ann.members] == ["Phone"]
        assert recording.duration == pytest.approx(SHORT.duration, abs=0.03)
        assert intelligibility(SHORT, recording) > 0.95


async def test_other_keys_comfort_noise_and_a_new_ssrc_do_not_break_its_burst():
    async with group("ann") as (server, ann), phone_in(server) as phone:
        await phone.press("*")
        await phone.speak(tone(0.2))
        await phone.press("7")
        await phone.speak(tone(0.2))
        phone.send(phone.packet(COMFORT_NOISE, b"\x40"))
        await phone.speak(tone(0.2))
        phone.ssrc, phone.sequence, phone.timestamp = 0x2222, 7, 123456
        await phone.speak(tone(0.2))
        await phone.press("#")
        burst = await anext(ann.bursts())
        assert (await burst.audio()).duration == pytest.approx(0.86, abs=0.01)
        assert (burst.packets, burst.loss) == (40, 0)


async def test_a_refusal_is_heard_and_costs_none_of_the_talkers_words():
    async with group("ann") as (server, ann), phone_in(server) as phone:
        saying = asyncio.create_task(ann.say(tone(2, hertz=1500)))
        await asyncio.sleep(0.5)
        await phone.press("*")
        await saying
        await asyncio.sleep(1)
        assert server.talker is None, "it was queued"
        assert_one_stream(phone.heard)
        _, start, _ = [index for index, packet in enumerate(phone.heard) if packet.marker]
        audio = await phone.listen()
        refusal = Audio(audio.samples[160 * start :], 8000)
        assert starts_with(refusal, "denied")
        assert loud_seconds(audio) == pytest.approx(2 + 0.24, abs=0.03)


async def test_a_phone_that_may_only_listen_is_refused():
    policy = Policy(default_rights=Rights(max_priority=Priority.NONE))
    async with group("ann", policy=policy) as (server, ann), phone_in(server) as phone:
        await phone.press("*")
        await phone.speak(tone(0.5))
        assert starts_with(await phone.listen(), "denied") and not ann.stats.packets_received


async def hold(phone, ann):
    phone.offer(AUDIO + "a=sendonly\r\n")
    await phone.press("*")
    phone.offer()


async def goodbye(phone, ann):
    phone.send(packets.build_report(phone.ssrc, [Talker("x", ssrc=phone.ssrc)], left=[phone.ssrc]))


async def preemption(phone, ann):
    await ann.say(tone(0.1), priority="preemptive")


async def silence(phone, ann):
    await asyncio.sleep(5)


async def lost_hash(phone, ann):
    for _ in range(round(LONGEST_TURN / 2)):
        await phone.speak(tone(0.02))
        await asyncio.sleep(2)
        phone.timestamp += 16000


async def overtaken_star(phone, ann):
    late = phone.key_packets("*")
    await phone.press("#")
    for data in late:
        phone.send(data)


async def dispatchers_grant(phone, ann):
    await phone.press("#")
    await ann.request_for(ann.members[0])


@pytest.mark.parametrize(
    "fault", [hold, goodbye, preemption, silence, lost_hash, overtaken_star, dispatchers_grant]
)
async def test_no_fault_leaves_it_keyed(fault):
    async with (
        group("ann", policy=Policy(max_talk=None)) as (server, ann),
        phone_in(server) as phone,
    ):
        await phone.press("*")
        await phone.speak(tone(0.1))
        assert server.talker.name == "Phone"
        await fault(phone, ann)
        await asyncio.sleep(0.1)
        received = ann.stats.packets_received
        await phone.speak(tone(0.5))
        assert server.talker is None and ann.stats.packets_received == received
        await phone.press("*")
        await phone.speak(tone(0.1))
        assert ann.stats.packets_received == received + 5


async def test_the_talk_limit_is_heard():
    async with group("ann", policy=Policy(max_talk=1)) as (server, ann), phone_in(server) as phone:
        await phone.press("*")
        await phone.speak(tone(0.5))
        await phone.listen(0)
        await phone.speak(tone(1.5))
        assert starts_with(await phone.listen(), "revoked")
        assert (await heard(ann)).duration < 1


@pytest.mark.parametrize("held", ["a=sendonly\r\n", "a=inactive\r\n", "c=IN IP4 0.0.0.0\r\n"])
async def test_hold_and_resume_inside_a_burst(held):
    async with group("ann") as (server, ann), phone_in(server) as phone:
        saying = asyncio.create_task(ann.say(tone(3)))
        await asyncio.sleep(1)
        phone.offer(AUDIO + held)
        await goodbye(phone, ann)
        await asyncio.sleep(1)
        assert "a=sendrecv" in phone.leg.offer()
        phone.offer()
        await saying
        assert len({packet.ssrc for packet in phone.heard}) == 1
        assert loud_seconds(await phone.listen()) == pytest.approx(2, abs=0.08)


async def test_its_reports_are_answered_from_the_ssrc_that_it_hears():
    async with group("ann") as (server, ann), phone_in(server) as phone:
        await ann.say(tone(0.2))
        await phone.speak(tone(0.1))
        phone.send(packets.build_report(phone.ssrc, [Talker("x", ssrc=phone.ssrc)]))
        await asyncio.sleep(0.1)
        (report,) = phone.control
        assert report.sender == phone.heard[0].ssrc and not report.messages
        assert report.sender_info.packet_count == len(phone.heard)
        assert [block.ssrc for block in report.blocks] == [phone.ssrc]


async def test_its_reports_give_the_operator_its_loss_and_round_trip():
    async with group("ann") as (server, ann), phone_in(server) as phone:
        await ann.say(tone(0.2))
        phone.send(packets.build_report(phone.ssrc, []))
        await asyncio.sleep(1.02)
        (ours,) = phone.control
        sent_at = packets.middle_bits(ours.sender_info.ntp_timestamp)
        block = packets.ReportBlock(ours.sender, 64, 3, 0, 0, lsr=sent_at, dlsr=2**16)
        phone.send(packets.build_report(phone.ssrc, [], blocks=[block]))
        await asyncio.sleep(0.1)
        quality = phone.leg.member.quality
        assert (quality.down.fraction, quality.round_trip) == pytest.approx((0.25, 0.02), abs=0.001)


async def test_keys_by_sip_info():
    async with group("ann") as (server, _), phone_in(server) as phone:
        for body, talking in ((b"Signal=*\r\nDuration=160\r\n", True), (b"11", False)):
            phone.leg.take_info(body)
            await asyncio.sleep(0.1)
            assert (server.talker is not None) == talking


@pytest.mark.parametrize(
    ("body", "key"),
    [
        (b"Duration=10\nsignal = # \n", "#"),
        (b"Signal=10\r\n", "*"),
        (b"*\r\n", "*"),
        (b"Signal=1\r\nDuration=10", "1"),
        (b"Signal=100", None),
        (b"Signal=16", None),
        (b"Duration=10", None),
        (b"\xff", None),
    ],
)
def test_info_bodies(body, key):
    assert key_in_info(body) == key


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(-120, 120), st.booleans()), max_size=60))
def test_a_splicer_never_gives_two_packets_one_number(steps):
    splicer, sequence, payloads = Splicer(1, Random(0)), 0, {}
    for ssrc, step, is_speech in steps:
        sequence += step
        packet = RtpPacket(0, 0, sequence % 2**16, sequence * 160 % 2**32, ssrc, b"%d" % sequence)
        if not is_speech:
            splicer.skip(packet)
        elif data := splicer.add(packet, PCMU, 20, 0.0):
            sent = packets.parse(data)
            assert payloads.setdefault(sent.sequence_number, sent.payload) == sent.payload


def test_a_splicer_keeps_the_place_of_a_packet_that_was_overtaken():
    splicer = Splicer(1, Random(0))
    arrived = [RtpPacket(0, 0, number, number * 160, 9, b"x") for number in (5, 7, 6, 4)]
    *sent, too_late = [splicer.add(packet, PCMU, 20, 0.0) for packet in arrived]
    numbers = [packets.parse(data).sequence_number for data in sent]
    assert [number - numbers[0] for number in numbers] == [0, 2, 1] and too_late is None


def test_a_splicer_goes_on_when_a_source_starts_its_numbers_again():
    splicer, sent = Splicer(1, Random(0)), []
    for start, number in itertools.product((0.0, 1.0), range(10)):
        packet = RtpPacket(0, number == 0, number, number * 160, 9, b"x")
        sent.append(packets.parse(splicer.add(packet, PCMU, 20, start + number * 0.02)))
    assert_one_stream(sent)
