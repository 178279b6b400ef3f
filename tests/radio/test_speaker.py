"""The speaker's queue, against a sound card and a clock that are simulated."""

from types import SimpleNamespace

import numpy as np
import pytest

from pocclient import Audio, devices
from tests.support.sound import frames

RATE = 48000
BLOCK = 0.01
WORD, PAUSE = 0.3, 0.4
LEVEL = 5000


def words(count):
    word = np.repeat([LEVEL, 0], [round(WORD * RATE), round(PAUSE * RATE)])
    return np.tile(word, count).astype(np.int16)


@pytest.fixture
def play(monkeypatch):
    """Give 20 ms frames at the times that `due` says, and return what the card played."""
    clock = SimpleNamespace(now=100.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(devices, "time", clock)

    def play(samples, due):
        speaker, played = devices.Speaker(), bytearray()
        waiting = list(enumerate(frames(Audio(samples, RATE))))[::-1]
        for tick in range(round((len(samples) / RATE + 1) / BLOCK)):
            while waiting and due(waiting[-1][0] * 0.02) <= tick * BLOCK + 1e-6:
                number, frame = waiting.pop()
                clock.now = 100 + due(number * 0.02)
                speaker.play(frame)
            clock.now = 100 + tick * BLOCK
            block = bytearray(round(2 * BLOCK * RATE))
            speaker._callback(block, len(block) // 2, None, None)
            played += block
        return np.frombuffer(played, np.int16), speaker.glitches

    return play


def last_word_delay(spoken, played):
    return (np.flatnonzero(played)[-1] - np.flatnonzero(spoken)[-1]) / RATE


def test_frames_on_time_are_played_unchanged(play):
    spoken = words(5)
    played, glitches = play(spoken, lambda at: at)
    assert np.array_equal(np.trim_zeros(played), np.trim_zeros(spoken))
    assert last_word_delay(spoken, played) <= BLOCK and glitches == 0


def test_the_delay_left_by_a_hiccup_is_taken_out_of_pauses_only(play):
    spoken = words(6)
    played, glitches = play(spoken, lambda at: 0.84 if 0.8 <= at <= 0.84 else at)
    assert np.count_nonzero(played) == np.count_nonzero(spoken)
    # It was 40 ms. One block more than usual is kept for a while, in case it happens again.
    assert last_word_delay(spoken, played) <= 2 * BLOCK and glitches == 1


def test_the_end_of_a_stream_is_not_a_gap(play):
    spoken = np.full(960 * 5 + 100, LEVEL, np.int16)
    played, glitches = play(spoken, lambda at: at)
    assert np.array_equal(np.trim_zeros(played), spoken) and glitches == 0


def test_a_gap_in_silence_is_not_counted(play):
    _, glitches = play(words(2), lambda at: at + 0.03 * (at > 0.5))
    assert glitches == 0


def test_a_busy_machine_causes_one_gap_and_not_one_after_another(play):
    # Every 1.4 s, a frame is 7 ms late.
    played, glitches = play(words(20), lambda at: at + 0.005 + 0.007 * (round(at * 50) % 70 == 5))
    assert np.count_nonzero(played) == np.count_nonzero(words(20)) and glitches == 1


def test_a_slow_sound_card_does_not_pile_up_delay(play):
    spoken, speed = words(60), 0.998
    played, _ = play(spoken, lambda at: at * speed)
    assert np.count_nonzero(played) == np.count_nonzero(spoken)
    assert last_word_delay(spoken, played) + (1 - speed) * len(spoken) / RATE < 3 * BLOCK
