"""Seeded, synthetic noises that a microphone meets, as floats on the 16-bit scale."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

RATE = 16000

Wave = NDArray[np.float64]


def level(samples: ArrayLike) -> float:
    """The RMS level in dBFS."""
    return float(10 * np.log10(np.mean(np.square(samples, dtype=float)) / 32768**2 + 1e-12))


def at(dbfs: float, samples: ArrayLike) -> Wave:
    scaled: Wave = np.asarray(samples, float) * 10 ** ((dbfs - level(samples)) / 20)
    return scaled


def noise(kind: str, seconds: float, dbfs: float, seed: int = 1) -> Wave:
    time = np.arange(round(seconds * RATE), dtype=float) / RATE
    return at(dbfs, KINDS[kind](time, np.random.default_rng(seed)))


def _coloured(slope: float) -> Callable[[Wave, np.random.Generator], Wave]:
    def make(time: Wave, random: np.random.Generator) -> Wave:
        spectrum = np.fft.rfft(random.normal(size=len(time)))
        hertz = np.linspace(0, RATE / 2, len(spectrum))
        return np.fft.irfft(np.where(hertz >= 20, spectrum / (hertz + 1) ** slope, 0), len(time))

    return make


def _harmonics(hertz: Wave, count: int, random: np.random.Generator) -> Wave:
    phase = 2 * np.pi * np.cumsum(hertz) / RATE
    parts = [np.sin(n * phase + random.uniform(0, 6)) / n for n in range(1, count + 1)]
    return np.asarray(np.sum(parts, axis=0))


def _wander(time: Wave, step: float, random: np.random.Generator) -> Wave:
    """Between -1 and 1, with a new goal every `step` seconds."""
    knots = np.arange(0, time[-1] + step, step)
    return np.asarray(np.interp(time, knots, random.uniform(-1, 1, len(knots))))


def _hum(time: Wave, random: np.random.Generator) -> Wave:
    return _harmonics(np.full(len(time), 50.0), 20, random)


def _engine(time: Wave, random: np.random.Generator) -> Wave:
    firing = _harmonics(90 + 25 * _wander(time, 3, random), 16, random)
    return at(-20, firing) + at(-30, _coloured(0.5)(time, random))


def _wind(time: Wave, random: np.random.Generator) -> Wave:
    return _coloured(1)(time, random) * 10 ** (_wander(time, 0.7, random) / 2)


def _typing(time: Wave, random: np.random.Generator) -> Wave:
    strokes = (random.random(len(time)) < 5 / RATE) * random.uniform(0.3, 1, len(time))
    click = random.normal(size=400) * np.exp(-np.arange(400) / 60)
    return at(-20, np.convolve(strokes, click, "same")) + at(-45, _coloured(0.5)(time, random))


def _offset(time: Wave, random: np.random.Generator) -> Wave:
    return 1 + random.normal(size=len(time)) / 300


KINDS: dict[str, Callable[[Wave, np.random.Generator], Wave]] = {
    "white": _coloured(0),
    "pink": _coloured(0.5),
    "hum": _hum,
    "engine": _engine,
    "wind": _wind,
    "typing": _typing,
    "offset": _offset,
}
