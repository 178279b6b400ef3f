"""The speaker's queue, against a sound card and a clock that are simulated."""

import numpy as np
import pytest

from pocclient.devices.speaker_queue import SpeakerQueue

RATE = 48000
PER_TICK = RATE // 1000
CUSHION, CAPACITY = 0.014, 0.05
WORD, PAUSE = 0.3, 0.4
LEVEL = 5000


def words(count):
    word = np.repeat([LEVEL, 0], [round(WORD * RATE), round(PAUSE * RATE)])
    return np.tile(word, count).astype(np.int16)


def play(samples, due, *, overlay=None, card_speed=1.0, **taking):
    """Give 20 ms frames at the times that `due` says. Return what the card played, and the gaps."""
    queue, card, played = SpeakerQueue(RATE, CUSHION, CAPACITY), bytearray(), bytearray()
    waiting = list(enumerate(np.split(samples, range(960, len(samples), 960))))[::-1]
    blocked, ran_dry, is_full = None, False, False
    for tick in range(round(1000 * (len(samples) / RATE + 1))):
        now = tick / 1000 / card_speed
        while waiting and due(waiting[-1][0] * 0.02) <= now + 1e-6:
            queue.add(waiting.pop()[1], now)
        if overlay and tick == overlay[0] * 1000:
            queue.overlay(overlay[1])
        while (blocked := queue.take(now, **taking) if blocked is None else blocked) is not None:
            if card and len(card) + blocked.nbytes > 2 * CAPACITY * RATE:
                is_full = True
                break
            card += blocked.tobytes()
            queue.written(now, ran_dry=ran_dry, is_full=is_full)
            blocked, ran_dry, is_full = None, False, False
        ran_dry |= len(card) < 2 * PER_TICK
        played += card[: 2 * PER_TICK].ljust(2 * PER_TICK, b"\0")
        del card[: 2 * PER_TICK]
    return np.frombuffer(played, np.int16), queue.gaps


def last_word_delay(spoken, played):
    return (np.flatnonzero(played)[-1] - np.flatnonzero(spoken)[-1]) / RATE


@pytest.mark.parametrize(("or_silence", "delay"), [(False, CUSHION), (True, CAPACITY)])
def test_frames_on_time_are_played_unchanged(or_silence, delay):
    spoken = np.full(2 * RATE, LEVEL, np.int16)
    played, gaps = play(spoken, lambda at: at + 0.1, or_silence=or_silence)
    assert np.array_equal(np.trim_zeros(played), spoken) and gaps == 0
    assert last_word_delay(spoken, played) - 0.1 <= delay + 0.021 * or_silence + 1e-6


def test_the_delay_left_by_a_hiccup_is_taken_out_of_pauses_only():
    spoken = words(6)
    played, gaps = play(spoken, lambda at: 0.86 if 0.8 <= at <= 0.86 else at)
    assert np.count_nonzero(played) == np.count_nonzero(spoken)
    # It was 60 ms. The cushion stays 10 ms wider for a while, in case it happens again.
    assert last_word_delay(spoken, played) <= CUSHION + 0.015 and gaps == 1


def test_the_end_of_a_stream_is_not_a_gap():
    spoken = np.full(960 * 5 + 100, LEVEL, np.int16)
    played, gaps = play(spoken, lambda at: at)
    assert np.array_equal(np.trim_zeros(played), spoken) and gaps == 0


def test_a_gap_in_silence_is_not_counted():
    assert play(words(2), lambda at: at + 0.03 * (at > 0.5))[1] == 0


def test_a_busy_machine_causes_one_gap_and_not_one_after_another():
    # Every 1.4 s, a frame is 18 ms late.
    played, gaps = play(words(20), lambda at: at + 0.018 * (round(at * 50) % 70 == 5))
    assert np.count_nonzero(played) == np.count_nonzero(words(20)) and gaps == 1


def test_a_slow_sound_card_does_not_pile_up_delay():
    spoken, speed = words(60), 0.998
    played, gaps = play(spoken, lambda at: at, card_speed=speed)
    assert np.count_nonzero(played) == np.count_nonzero(spoken) and gaps == 0
    assert last_word_delay(spoken, played) + (1 - speed) * len(spoken) / RATE < CAPACITY + 0.01


def test_a_fast_sound_card_gets_its_cushion_back_after_running_dry():
    spoken = np.full(20 * RATE, LEVEL, np.int16)
    played, gaps = play(spoken, lambda at: at, card_speed=1.001)
    assert np.count_nonzero(played) == len(spoken) and gaps == 1


def test_ten_seconds_that_come_at_once_are_all_played():
    spoken = np.full(10 * RATE, LEVEL, np.int16)
    assert np.array_equal(np.trim_zeros(play(spoken, lambda at: 0)[0]), spoken)


@pytest.mark.parametrize("start", [0, 0.5, 1])
def test_a_tone_is_mixed_in_whole_and_does_not_break_the_stream(start):
    spoken, beep = np.full(RATE, LEVEL, np.int16), np.full(RATE // 4, 100, np.int16)
    played, gaps = play(spoken, lambda at: at + 0.1, overlay=(start, beep))
    assert np.array_equal(np.trim_zeros(played // LEVEL * LEVEL), spoken) and gaps == 0
    assert np.count_nonzero(played % LEVEL) == len(beep)
