"""The Opus that a page is sent."""

import asyncio

import av
import numpy as np
import pytest

from pocclient import Audio
from pocclient.web.rtc import QUIET, RATE, Earpiece

from ..support.sound import frames, loud_seconds, pitch, tone


async def until_quiet(earpiece):
    packets = []
    while bytes(packet := await earpiece.recv()) != QUIET:
        packets.append(packet)
    return packets


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
async def test_a_burst_is_sent_to_its_last_sample_in_frames_of_any_length(rate):
    earpiece = Earpiece()
    for frame in frames(tone(0.5, 700, rate), 0.013):
        earpiece.play(frame)
    earpiece.rest()
    packets = await until_quiet(earpiece)
    assert set(np.diff([packet.pts for packet in packets])) == {RATE // 50}
    decoder = av.CodecContext.create("opus", "r")
    decoder.layout, decoder.sample_rate = "mono", RATE
    decoded = [each.to_ndarray()[0] for packet in packets for each in decoder.decode(packet)]
    audio = Audio(np.concatenate(decoded), RATE)
    assert loud_seconds(audio) == pytest.approx(0.5, abs=0.011)
    assert pitch(audio) == pytest.approx(700, abs=5)


async def test_a_frame_may_be_any_view_of_an_array():
    """Playout fades into a hole with a ramp that it reverses."""
    earpiece = Earpiece()
    earpiece.play(Audio(tone(0.1, 700, RATE).samples[::-1], RATE))
    earpiece.rest()
    assert len(await until_quiet(earpiece)) >= 5


async def test_timestamps_keep_to_the_clock_across_a_rest():
    earpiece = Earpiece()
    await asyncio.sleep(5)
    earpiece.play(tone(0.02))
    assert (await earpiece.recv()).pts == pytest.approx(5 * RATE, abs=1)
