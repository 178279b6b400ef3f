"""Test signals, and how alike two sounds are."""

from pathlib import Path

import numpy as np
from pystoi import stoi
from scipy.signal import correlate

from pocclient import Audio

from .programs import unavailable

SAMPLES = Path(__file__).parents[2] / "cli" / "samples"
SPEECH_FILE = SAMPLES / "call.flac"
SHORT_FILE = SAMPLES / "end.flac"
SPEECH = Audio.from_file(SPEECH_FILE)
SHORT = Audio.from_file(SHORT_FILE)


def tone(seconds, hertz=440, rate=16000, level=0.3):
    return Audio(level * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate), rate)


def silence(seconds, rate=16000):
    return Audio(np.zeros(round(seconds * rate), np.int16), rate)


def frames(audio, seconds=0.02):
    step = round(audio.rate * seconds)
    return [Audio(audio.samples[at : at + step], audio.rate) for at in range(0, len(audio), step)]


def loud_seconds(audio, threshold=1000):
    return sum(f.duration for f in frames(audio, 0.005) if f.samples.std() > threshold)


def pitch(audio):
    return np.abs(np.fft.rfft(audio.samples)).argmax() * audio.rate / len(audio)


def intelligibility(original, heard):
    """STOI, after taking out the delay."""
    a = original.resample(16000).samples.astype(float)
    b = np.pad(heard.resample(16000).samples.astype(float), len(a))
    start = correlate(b, a, "valid").argmax()
    return stoi(a, b[start : start + len(a)], 16000)


def librivox():
    """Five sentences of real speech at 16 kHz, 3 to 7 s each."""
    clips = sorted(Path("/usr/share/pocketsphinx/test/data/librivox").glob("*.wav"))
    if not clips:
        unavailable("needs real speech (Debian: pocketsphinx-testdata)")
    return [Audio.from_file(clip) for clip in clips]
