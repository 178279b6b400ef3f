"""Which listeners need a burst in another form, and what they then get."""

import itertools
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from pocclient import Audio
from pocclient.audio.codecs import CODECS, direct_formats
from pocclient.model import Agreement, PayloadFormat
from pocclient.rtp import packets
from pocclient.rtp.packets import RtpPacket, wrapped
from pocclient.server.transcoder import Target, Transcoder, target_for
from tests.support.programs import need_codec
from tests.support.sound import SHORT, intelligibility

OPUS, PCMU, AMR = (CODECS[name].format for name in ("opus", "pcmu", "amr"))
EFFICIENT = CODECS["amr"].variants[0]
ANYTHING = Agreement(direct_formats(), {})


def amr(modes):
    return PayloadFormat("amr", 97, 8000, {"octet-align": "1", "mode-set": modes})


def takes(*formats, ptime=None, **more):
    exact = {"ptime": ptime, "ptimes": range(ptime, ptime + 1)} if ptime else {}
    return Agreement(formats, {}, **exact, **more)


def burst(format, ptime):
    """1.44 s of speech, numbered so that both counters wrap."""
    need_codec(format.codec)
    codec, ticks = CODECS[format.codec], format.clock_rate * ptime // 1000
    samples = np.pad(SHORT.resample(codec.rate).samples, (0, 2 * codec.rate))
    frames = samples[: codec.rate * 144 // 100].reshape(-1, codec.rate * ptime // 1000)
    encoder = codec.encoder(format)
    return [
        RtpPacket(0, n == 0, (n - 5) % 2**16, (n - 3) * ticks % 2**32, 7, encoder.encode(frame))
        for n, frame in enumerate(frames)
    ]


def convert(sent, format, target):
    transcoder = Transcoder(7, target, Random(1))
    made = [data for packet in sent for data in transcoder.convert(packet, format, 0.0)]
    return [packets.parse(data) for data in made + transcoder.finish()]


def sound(format, received):
    decoder = CODECS[format.codec].decoder(format)
    return Audio(np.concatenate([decoder.decode(p.payload) for p in received]), decoder.rate)


@pytest.mark.parametrize(
    ("format", "ptime", "listener", "target"),
    [
        (OPUS, 60, replace(ANYTHING, ptime=10), None),
        (PCMU, 20, takes(OPUS, PCMU, ptime=20), None),
        (PCMU, 20, takes(OPUS, PCMU, ptime=30), ("pcmu", False, None, 30)),
        (OPUS, 20, takes(OPUS, ptime=30), None),
        (OPUS, 60, takes(PCMU), ("pcmu", False, None, 20)),
        (PCMU, 40, takes(PCMU, ptimes=range(41)), None),
        (PCMU, 60, takes(PCMU, ptimes=range(41)), ("pcmu", False, None, 20)),
        (PCMU, 240, takes(PCMU, max_payload=1300), ("pcmu", False, None, 20)),
        (AMR, 20, takes(amr("0,1")), ("amr", True, "0,1", 20)),
        (AMR, 20, takes(amr("0,1,2,3,4,5,6,7")), None),
        (amr("1"), 20, takes(amr("0,1")), None),
        (amr("1,2"), 20, takes(amr("0,1")), ("amr", True, "0,1", 20)),
        (AMR, 20, takes(OPUS, EFFICIENT, ptime=160), ("amr", False, None, 160)),
        (EFFICIENT, 160, ANYTHING, ("amr", True, None, 160)),
        (EFFICIENT, 20, takes(EFFICIENT, AMR, rtx_sending={97: 115}), ("amr", True, None, 20)),
    ],
)
def test_who_needs_what(format, ptime, listener, target):
    payload = burst(format, ptime)[0].payload
    assert target_for(format, payload, ANYTHING, listener) == (target and Target(*target))


def test_another_makers_amr_is_regrouped_even_if_its_first_packet_fits():
    payload, handset = burst(AMR, 20)[0].payload, takes(AMR, ptime=20, extended_reports=False)
    assert target_for(AMR, payload, handset, takes(AMR, ptime=20)) == Target("amr", True, None, 20)
    assert target_for(AMR, payload, handset, ANYTHING) is None


def test_a_short_first_packet_does_not_hide_the_talkers_packet_time():
    payload = burst(AMR, 20)[0].payload
    target = target_for(AMR, payload, takes(AMR, ptime=160), takes(AMR, ptime=20))
    assert target == Target("amr", True, None, 20)


@pytest.mark.parametrize(
    ("format", "ptime", "target", "lossless"),
    [
        (PCMU, 20, Target("pcmu", False, None, 30), True),
        (OPUS, 20, Target("opus", False, None, 60), True),
        (OPUS, 120, Target("opus", False, None, 60), True),
        (EFFICIENT, 160, Target("amr", True, None, 20), True),
        (AMR, 20, Target("amr", False, None, 160), True),
        (OPUS, 60, Target("opus", False, None, 20), False),
        (AMR, 20, Target("amr", True, "2,4", 40), False),
        (OPUS, 20, Target("g722", False, None, 30), False),
    ],
)
def test_what_the_listener_gets(format, ptime, target, lossless):
    sent = burst(format, ptime)
    received = convert(sent, format, target)
    ticks = target.ptime * target.format.clock_rate // 1000
    for number, packet in enumerate(received):
        assert packet.marker == (number == 0)
        assert packet.sequence_number == received[0].sequence_number + number
        assert wrapped(packet.timestamp - received[0].timestamp, 32) == number * ticks
    said, heard = sound(format, sent), sound(target.format, received)
    assert np.array_equal(said.samples, heard.samples) == lossless
    assert intelligibility(said, heard) > 0.9
    if target.mode_set:
        assert {packet.payload[1] >> 3 & 15 for packet in received} == {4}


@pytest.mark.parametrize("target", [Target("amr", True, None, 60), Target("pcmu", False, None, 20)])
def test_redundant_frames_are_used_once_and_stand_in_for_a_lost_packet(target):
    plain, framing = burst(AMR, 20), CODECS["amr"].framing(True)
    doubled = [plain[0]]
    for before, packet in itertools.pairwise(plain):
        payload = framing.join(framing.split(before.payload) + framing.split(packet.payload))
        doubled.append(RtpPacket(0, 0, packet.sequence_number, before.timestamp, 7, payload))
    del doubled[10]
    expected = [packet.payload for packet in convert(plain, AMR, target)]
    assert [packet.payload for packet in convert(doubled, AMR, target)] == expected


@pytest.mark.parametrize("codec", ["pcmu", "pcma"])
def test_lost_late_and_empty_packets_leave_the_time_line_as_it_was(codec):
    sent = burst(PCMU, 20)
    sent[20].payload = b""
    sent.insert(40, sent.pop(31))
    *_, last = received = convert(sent, PCMU, Target(codec, False, None, 60))
    assert wrapped(last.timestamp - received[0].timestamp, 32) + len(last.payload) == 1.44 * 8000
    assert last.sequence_number - received[0].sequence_number == len(received) - 1


def test_a_codec_that_is_not_installed_can_still_be_regrouped(monkeypatch):
    sent = burst(AMR, 20)
    monkeypatch.setitem(CODECS, "amr", replace(CODECS["amr"], missing=lambda: "Install it."))
    assert not convert(sent, AMR, Target("pcmu", False, None, 20))
    assert len(convert(sent, AMR, Target("amr", False, None, 40))) == len(sent) // 2
