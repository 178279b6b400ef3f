"""Finding what was said in what was played, which may have paused, hurried or lost some of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pystoi import stoi
from scipy.ndimage import median_filter
from scipy.signal import correlate

from pocclient import Audio

RATE = 16000
HOP = 80
SYLLABLE = 12
"""Speech is sought in pieces of this many hops: 60 ms."""
ALIKE = 3.5
"""The mean difference in dB over the bands of a piece, up to which it counts as the same."""
LONGEST_SHIFT = 5
"""In seconds, either way: a peer that leaves out what it lost plays the rest early."""
PHRASE = RATE * 2 // 5


@dataclass(frozen=True)
class Found:
    """For each piece of speech that was played: when it was said, and where it is, in seconds."""

    said_at: NDArray[np.float64]
    found_at: NDArray[np.float64]
    share: float


def find_speech(said: Audio, played: Audio) -> Found:
    ours = _spectrogram(said)
    theirs = _spectrogram(Audio.join([played, Audio(np.zeros(len(said), np.int16), said.rate)]))
    candidates = sliding_window_view(theirs, SYLLABLE, axis=0)
    loud = ours.max(axis=1) > np.percentile(ours.max(axis=1), 95) - 20
    starts = [
        at for at in range(0, len(ours) - SYLLABLE, SYLLABLE) if loud[at : at + SYLLABLE].all()
    ]
    pairs = []
    for at in starts:
        first = max(0, at - LONGEST_SHIFT * RATE // HOP)
        near = candidates[first : at + LONGEST_SHIFT * RATE // HOP]
        distance = np.abs(near - ours[at : at + SYLLABLE].T).mean(axis=(1, 2))
        if distance.min() < ALIKE:
            pairs.append((at, first + int(distance.argmin())))
    times = np.array(pairs, float).reshape(-1, 2) * HOP / RATE
    # A vowel may match another one by chance, but then it is out of step with its neighbours.
    shifts = times[:, 1] - times[:, 0]
    in_step = np.abs(shifts - median_filter(shifts, 5, mode="nearest")) < 0.1
    return Found(times[in_step, 0], times[in_step, 1], in_step.sum() / len(starts))


def delays(said: Audio, frames: Sequence[Audio], times: Sequence[float]) -> list[float]:
    """Of each piece of speech, given when each frame was played after the first was said."""
    found = find_speech(said, Audio.join(frames))
    starts = np.cumsum([0, *(frame.duration for frame in frames[:-1])])
    return list(np.interp(found.found_at, starts, times) - found.said_at)


def intelligibility(said: Audio, played: Audio) -> float:
    """STOI, with each 400 ms aligned by itself."""
    found = find_speech(said, played)
    ours = said.resample(RATE).samples.astype(float)
    lead = (LONGEST_SHIFT + 1) * RATE
    theirs = np.pad(played.resample(RATE).samples.astype(float), (lead, len(ours) + lead))
    shifts, slack, aligned = found.found_at - found.said_at, RATE // 25, []
    for at in range(0, len(ours), PHRASE):
        nearest = np.argsort(np.abs(found.said_at - (at + PHRASE / 2) / RATE))[:5]
        start = lead + at + round(float(np.median(shifts[nearest])) * RATE) - slack
        phrase = ours[at : at + PHRASE]
        start += int(
            correlate(theirs[start : start + len(phrase) + 2 * slack], phrase, "valid").argmax()
        )
        aligned.append(theirs[start : start + len(phrase)])
    return float(stoi(ours, np.concatenate(aligned), RATE))


def _spectrogram(audio: Audio) -> NDArray[np.float32]:
    """The level in dB of 12 bands from 200 Hz to 3.4 kHz, every 5 ms."""
    frames = sliding_window_view(audio.resample(RATE).samples, 512)[::HOP] * np.hanning(512)
    power = np.abs(np.fft.rfft(frames / 256)) ** 2
    edges = np.geomspace(6, 109, 13).round().astype(int)
    bands = np.add.reduceat(power[:, : edges[-1]], edges[:-1], axis=1)
    levels: NDArray[np.float32] = (10 * np.log10(bands + 300)).astype(np.float32)
    return levels
