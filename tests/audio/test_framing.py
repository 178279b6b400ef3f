"""Frames taken apart and put together, and the G.711 tables, against libopus and FFmpeg."""

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pocclient import ParseError
from pocclient.audio.codecs import CODECS
from pocclient.audio.codecs.framing import OpusFraming, Piece
from tests.support.programs import need_codec
from tests.support.sound import SHORT

OPUS = CODECS["opus"]


def payloads(name, ptime):
    need_codec(name)
    codec = CODECS[name]
    encoder, samples = codec.encoder(codec.format), SHORT.resample(codec.rate).samples
    frames = samples[: codec.rate * 96 // 100].reshape(-1, codec.rate * ptime // 1000)
    return [encoder.encode(frame) for frame in frames]


def decoded(name, payloads):
    decoder = CODECS[name].decoder(CODECS[name].format)
    return np.concatenate([decoder.decode(payload) for payload in payloads])


@pytest.mark.parametrize("name", CODECS)
def test_regrouped_frames_decode_to_the_same_samples(name):
    sent, framing = payloads(name, 20), CODECS[name].framing(True)
    threes = [sent[at : at + 3] for at in range(0, len(sent), 3)]
    joined = [framing.join([p for one in three for p in framing.split(one)]) for three in threes]
    assert np.array_equal(decoded(name, joined), decoded(name, sent))
    ticks = CODECS[name].format.clock_rate // 50
    assert framing.without_start(joined[5], 2 * ticks) == sent[17]
    assert framing.without_start(joined[5], 3 * ticks) == b""


@given(st.binary(min_size=1, max_size=12), st.sampled_from([0, 1, 40, 300, 600]))
def test_opus_payloads_are_read_as_libopus_reads_them(head, more):
    payload = head + bytes(more)
    try:
        length = len(OPUS.decoder(OPUS.format).decode(payload))
    except ParseError:
        with pytest.raises(ParseError):
            OpusFraming().split(payload)
    else:
        assert sum(piece.ticks for piece in OpusFraming().split(payload)) == length


@given(st.lists(st.integers(0, 1275), min_size=1, max_size=6))
def test_opus_frames_of_any_size_come_back(sizes):
    pieces = [Piece(960, bytes([index]) * size, 9 << 3) for index, size in enumerate(sizes)]
    assert OpusFraming().split(OpusFraming().join(pieces)) == pieces


@pytest.mark.parametrize(("name", "theirs"), [("pcmu", "pcm_mulaw"), ("pcma", "pcm_alaw")])
def test_g711_has_ffmpegs_levels_and_takes_the_nearest(name, theirs):
    context = av.CodecContext.create(theirs, "r")
    context.layout, context.sample_rate = "mono", 8000
    levels = context.decode(av.Packet(bytes(range(256))))[0].to_ndarray()[0]
    assert np.array_equal(decoded(name, [bytes(range(256))]), levels)
    every = np.arange(-32768, 32768, 7)
    payload = CODECS[name].encoder(CODECS[name].format).encode(every.astype(np.int16))
    error = np.abs(decoded(name, [payload]) - every)
    assert np.array_equal(error, np.abs(every[:, None] - levels).min(axis=1))
