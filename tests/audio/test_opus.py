"""Opus on a path that loses packets."""

import pytest

from pocclient.audio.codecs import CODECS
from tests.support.sound import SPEECH, frames


@pytest.mark.parametrize("ptime", [60, 80, 120])
def test_only_packets_of_one_frame_spend_bits_on_redundancy(ptime):
    opus = CODECS["opus"]
    encoder, decoder, framing = (
        opus.encoder(opus.format),
        opus.decoder(opus.format),
        opus.framing(False),
    )
    encoder.expect_loss(0.15)
    whole = frames(SPEECH.resample(opus.rate), ptime / 1000)[:-1]
    pieces = [piece for frame in whole for piece in framing.split(encoder.encode(frame.samples))]
    assert any(decoder.can_recover(framing.join([piece])) for piece in pieces) == (ptime == 60)
