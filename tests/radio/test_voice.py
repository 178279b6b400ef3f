"""Gain control, the high-pass filter, denoising and VOX."""

import numpy as np
import pytest
from pesq import pesq

from benchmarks.noises import KINDS, RATE, at, level, noise
from benchmarks.voice import BLOCK, blocks, processed, sent, spoken
from pocclient import Audio
from pocclient.radio import VoiceProcessor
from pocclient.radio.vox import Vox
from tests.support.sound import frames, intelligibility, librivox, silence, tone


@pytest.fixture(scope="module")
def clips():
    waves = [clip.samples[: len(clip) // BLOCK * BLOCK].astype(float) for clip in librivox()]
    return [wave - wave.mean() for wave in waves]


def test_quiet_and_loud_talkers_are_level_from_the_first_second(clips):
    for clip in clips:
        start = spoken(clip).argmax() * BLOCK
        quiet, loud = (processed(at(dbfs, clip)) for dbfs in (-46, -16))
        assert abs(level(quiet[start : start + RATE]) - level(loud[start : start + RATE])) < 3
        assert abs(level(quiet) - level(loud)) < 3
        assert max(abs(quiet).max(), abs(loud).max()) < 30000


def test_good_speech_is_left_as_good_and_not_delayed(clips):
    for clip in clips[1::3]:
        heard = processed(clip)
        assert pesq(RATE, clip, heard, "wb") > pesq(RATE, clip, clip, "wb") - 0.1
        assert np.corrcoef(clip, heard)[0, 1] > 0.98


@pytest.mark.parametrize("levels", [(-46, -16), (-16, -46)])
def test_the_next_talker_at_the_same_microphone_is_levelled_too(clips, levels):
    voice, heard = VoiceProcessor(), []
    for dbfs in levels:
        voice.restart()
        heard.append(voice.process(Audio(at(dbfs, clips[1]) / 32768, RATE)))
        assert abs(heard[-1].samples.astype(int)).max() < 30000
    assert abs(level(heard[0][0.3:1.3].samples) - level(heard[1][0.3:1.3].samples)) < 6


@pytest.mark.parametrize(
    ("rate", "seconds"), [(8000, 0.02), (22050, 0.015), (44100, 0.01), (48000, 0.4), (96000, 0.02)]
)
@pytest.mark.parametrize("denoise", [False, True])
def test_any_rate_and_block(clips, rate, seconds, denoise):
    quiet = Audio(at(-46, clips[1]) / 32768, RATE).resample(rate)
    heard = Audio.join(map(VoiceProcessor(denoise=denoise).process, frames(quiet, seconds)))
    assert 0 <= len(quiet) - len(heard) <= denoise * rate / 100
    assert -29 < level(heard.samples) < -20 and intelligibility(quiet, heard) > 0.93


def test_noise_and_silence_are_not_turned_up():
    hiss = noise("pink", 3, -55)
    assert level(processed(np.pad(hiss, (RATE, 0)))[RATE:]) < -54
    assert not processed(np.zeros(RATE)).any()


def test_an_offset_and_hum_are_taken_out(clips):
    assert abs(processed(clips[1] + 3000).mean()) < 60
    assert level(processed(np.full(RATE, 3000.0))) < -90
    hum = tone(2, 50, level=0.1).samples
    assert level(processed(hum)[RATE:]) < level(hum) - 12


def test_denoise_turns_steady_noise_down():
    hiss = noise("white", 4, -35)
    assert level(processed(hiss, agc=False, denoise=True)[-RATE:]) < -44


def test_with_everything_off_nothing_is_touched():
    audio = tone(0.1)
    assert VoiceProcessor(agc=False).process(audio) is audio


@pytest.mark.parametrize("kind", KINDS)
def test_vox_takes_no_noise_for_speech_and_hears_speech_over_it(clips, kind):
    room = np.pad(noise(kind, 8, -30), (RATE, 0))
    room[4 * RATE : 4 * RATE + len(clips[1])] += at(-18, clips[1])
    marks = sent(room)
    assert not marks[:170].any() and not marks[-50:].any()
    assert marks[200:][np.flatnonzero(spoken(clips[1]))].all()


def test_vox_sends_all_of_quiet_speech_once_and_in_order(clips):
    room = np.pad(at(-46, clips[2]), 2 * RATE)
    pieces, vox = blocks(room + noise("pink", len(room) / RATE, -75)), Vox()
    heard = Audio.join(filter(None, map(vox.hear, pieces)))
    start = bytes(Audio.join(pieces)).index(bytes(heard)) // 2 // BLOCK
    words = 100 + np.flatnonzero(spoken(clips[2]))
    assert words[0] - 25 < start < words[0] - 5 and start + len(heard) // BLOCK > words[-1]
    assert not vox.speaking


@pytest.mark.parametrize(("threshold", "keys"), [(-30, False), (-50, True)])
def test_a_threshold_applies_to_speech(clips, threshold, keys):
    assert any(map(Vox(threshold).hear, blocks(at(-46, clips[1])))) == keys


def test_what_vox_ignores_is_never_sent(clips):
    vox = Vox()
    for piece in blocks(clips[1][: 2 * RATE]):
        vox.ignore(piece)
    assert not any(map(vox.hear, frames(silence(1))))
