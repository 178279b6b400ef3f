"""Gain control and VOX on real speech: Debian's pocketsphinx-testdata, over synthetic noises."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pesq import pesq

from pocclient import Audio
from pocclient.radio.voice import VoiceProcessor
from pocclient.radio.vox import Vox

from .noises import KINDS, RATE, Wave, at, level, noise
from .rig import Result

DATA = Path("/usr/share/pocketsphinx/test/data")
BLOCK = RATE // 50
OLD_THRESHOLD = -35.0
"""What a plain level switch, as in most radios, is set to."""


def sentences() -> list[Wave]:
    """Five short commands, five sentences from a book, and four more by other speakers."""
    paths = sorted([*DATA.glob("librivox/*.wav"), *DATA.glob("cards/*.wav")])
    if not paths:
        raise SystemExit("The voice benchmarks need Debian's pocketsphinx-testdata.")
    clips = [Audio.from_file(path).resample(RATE).samples.astype(float) for path in paths]
    clips += [np.fromfile(path, "<i2").astype(float) for path in sorted(DATA.rglob("*.raw"))]
    return [clip[: len(clip) // BLOCK * BLOCK] - clip.mean() for clip in clips]


def blocks(wave: Wave, rate: int = RATE) -> list[Audio]:
    samples, size = Audio(wave / 32768, RATE).resample(rate).samples, rate // 50
    return [Audio(samples[n : n + size], rate) for n in range(0, len(samples) - size + 1, size)]


def processed(wave: Wave, *, agc: bool = True, denoise: bool = False) -> Wave:
    voice = VoiceProcessor(agc=agc, denoise=denoise)
    return Audio.join(map(voice.process, blocks(wave))).samples.astype(float)


def spoken(wave: Wave) -> np.ndarray:
    """Which blocks of a clean recording are within 20 dB of its loud ones."""
    levels = np.array([level(block.samples) for block in blocks(wave)])
    return np.asarray(levels > np.percentile(levels, 95) - 20)


def sent(wave: Wave) -> np.ndarray:
    """Which blocks VOX sends."""
    vox, pieces = Vox(), blocks(wave)
    marks = np.zeros(len(pieces), bool)
    for number, piece in enumerate(pieces):
        if audio := vox.hear(piece):
            marks[number + 1 - len(audio) // BLOCK : number + 1] = True
    return marks


def sent_by_level(wave: Wave) -> np.ndarray:
    """The same for a level switch with as long a hang and pre-roll."""
    loud = np.array([level(block.samples) >= OLD_THRESHOLD for block in blocks(wave)])
    return np.asarray(np.convolve(loud, np.ones(12 + 1 + 40))[12 : 12 + len(loud)] > 0)


def quality(clean: Wave, heard: Wave) -> float:
    return float(pesq(RATE, clean, heard, "wb"))


def run() -> Iterator[Result]:
    clips = sentences()
    yield from _levels(clips)
    yield from _quality(clips)
    yield from _keying(clips)
    yield from _cost(np.concatenate(clips))


def _levels(clips: list[Wave]) -> Iterator[Result]:
    first, whole, peaks = [], [], []
    for clip in clips:
        start = int(spoken(clip).argmax()) * BLOCK
        quiet, loud = (processed(at(dbfs, clip)) for dbfs in (-46, -16))
        first.append(abs(level(quiet[start : start + RATE]) - level(loud[start : start + RATE])))
        whole.append(abs(level(quiet) - level(loud)))
        peaks.append(20 * np.log10(max(abs(quiet).max(), abs(loud).max()) / 32768))
    talkers = "Talkers at -46 and -16 dBFS, apart"
    yield Result(f"{talkers} in the first second, worst sentence", max(first), "dB", 6)
    yield Result(f"{talkers} over the sentence, worst sentence", max(whole), "dB", 6)
    yield Result("Their highest peak", max(peaks), "dBFS", -0.5)


def _quality(clips: list[Wave]) -> Iterator[Result]:
    # PESQ needs a few seconds to align two recordings, so the short commands are said twice.
    long = [clip if len(clip) > 2.5 * RATE else np.tile(clip, 2) for clip in clips]
    good = [at(dbfs, clip) for clip in long for dbfs in (-26, -22)]
    lost = [quality(wave, wave) - quality(wave, processed(wave)) for wave in good]
    yield Result(
        "PESQ that good speech loses to gain control, mean", statistics.mean(lost), "", 0.1
    )
    yield Result("PESQ that good speech loses to gain control, worst", max(lost), "", 0.1)
    speech = at(-24, np.concatenate(clips[5:8]))
    for kind in ("pink", "engine"):
        noisy = speech + noise(kind, len(speech) / RATE, -39)
        score = quality(speech, processed(noisy, denoise=True))
        peer = ("untouched", quality(speech, noisy))
        yield Result(f"PESQ with denoise, {kind} noise 15 dB down", score, "", peer=peer)


def _keying(clips: list[Wave]) -> Iterator[Result]:
    settings = [("pink", -75, -46)] + [(kind, -36, -26) for kind in KINDS]
    for kind, noise_level, speech_level in settings:
        missed, total = np.zeros(2), 0
        for seed, clip in enumerate(clips):
            room = np.pad(at(speech_level, clip), (2 * RATE, RATE))
            words = np.pad(spoken(clip), (100, 50))
            room += noise(kind, len(room) / RATE, noise_level, seed)
            missed += [(words & ~how(room)[: len(words)]).sum() for how in (sent, sent_by_level)]
            total += words.sum()
        ours, theirs = 100 * missed / total
        name = f"VOX: speech missed at {speech_level} dBFS, {kind} noise at {noise_level}"
        yield Result(name, ours, "%", peer=("level switch", theirs) if theirs else None)
    for kind in KINDS:
        # It starts and stops every 10 s: a noise that has just begun is the hardest.
        rooms = [noise(kind, 15, dbfs, seed) for seed, dbfs in enumerate((-20, -28, -36, -44))]
        room = np.concatenate([np.pad(each[: 10 * RATE], (5 * RATE, 0)) for each in rooms])
        room += noise("pink", 60, -70)
        peer = ("level switch", 100 * sent_by_level(room).mean())
        yield Result(f"VOX: time keyed by {kind} noise", 100 * sent(room).mean(), "%", peer=peer)


def _cost(speech: Wave) -> Iterator[Result]:
    pieces = blocks(speech, 48000)
    for name, step in {
        "gain control": VoiceProcessor().process,
        "gain control and denoise": VoiceProcessor(denoise=True).process,
        "VOX": Vox().hear,
    }.items():
        began = time.thread_time()
        for piece in pieces:
            step(piece)
        share = (time.thread_time() - began) / (len(speech) / RATE)
        yield Result(f"CPU of {name} at 48 kHz", 100 * share, "%")
