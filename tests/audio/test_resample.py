"""Rates and channels."""

import numpy as np
import pytest

from pocclient import Audio
from pocclient.audio.channels import Downmix
from pocclient.audio.resample import Resampler
from tests.support.sound import SHORT, frames, tone

PAIRS = [(44100, 48000), (48000, 44100), (8000, 48000), (48000, 8000), (11025, 32000)]


@pytest.mark.parametrize(("rate", "new_rate"), [*PAIRS, (768000, 8000), (22050, 16000)])
def test_a_tone_comes_out_as_if_made_at_the_new_rate(rate, new_rate):
    audio, ideal = tone(0.2, 1234, rate).resample(new_rate), tone(0.2, 1234, new_rate)
    assert len(audio) == len(ideal)
    assert np.abs(audio.samples - ideal.samples)[200:-200].max() <= 2


def test_what_the_new_rate_cannot_hold_is_not_folded_back():
    assert np.abs(tone(0.2, 5000, 48000).resample(8000).samples[50:-50]).max() <= 2


def test_an_odd_rate_and_full_scale_do_no_harm():
    assert tone(2, rate=47993).resample(48000).duration == pytest.approx(2, rel=0.0005)
    step = Audio(np.repeat([0.0, 1.0], 800), 8000).resample(48000)
    assert step.samples[4810:9000].min() > 25000


@pytest.mark.parametrize(("rate", "new_rate"), PAIRS)
def test_pieces_of_any_size_give_the_same_and_at_once(rate, new_rate):
    audio, resampler = SHORT.resample(rate), Resampler(new_rate)
    cuts = np.cumsum([1, 2, 3, *np.random.default_rng(1).integers(1, 400, 20)])
    parts = [resampler.convert(part, rate) for part in np.split(audio.samples, cuts)]
    held = resampler.flush()
    difference = np.concatenate([*parts, held]) - audio.resample(new_rate).samples
    assert np.abs(difference).max() <= 1 and len(held) / new_rate < 0.0022


@pytest.mark.parametrize("gains", [(1, 0), (0, 1), (1, 1), (1, -1), (0, 0, 1, 0, 0, 0)], ids=str)
def test_a_microphone_on_any_channel_keeps_its_level(gains):
    hiss = np.random.default_rng(1).normal(0, 3, (len(SHORT), len(gains)))
    channels = (np.outer(SHORT.samples, gains) + hiss).astype(np.int16)
    downmix, size = Downmix(len(gains)), len(frames(SHORT)[0])
    blocks = np.split(channels, range(size, len(SHORT), size))
    mono = np.concatenate([downmix.mix(block.ravel()) for block in blocks])
    assert (mono - SHORT.samples).std() < SHORT.samples.std() / 20
