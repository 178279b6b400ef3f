"""The signal tones. They are for the user's own ear, and are never sent to a group."""

import functools

import numpy as np

from .pcm import Audio

RATE = 48000
LEVEL = 0.15

# Notes as (hertz, seconds); 0 Hz is a rest.
MELODIES = {
    "go-ahead": ((880, 0.04), (1320, 0.06)),
    "denied": ((330, 0.12), (0, 0.05), (330, 0.12)),
    "time nearly up": ((1000, 0.05), (0, 0.06)) * 3,
    "revoked": ((660, 0.1), (520, 0.1), (390, 0.18)),
    "end of burst": ((1560, 0.06),),
    "undelivered": ((520, 0.07), (0, 0.04), (260, 0.07), (0, 0.04)) * 2,
    "missed": ((620, 0.06), (0, 0.04), (620, 0.06)),
    "alert": ((1180, 0.1), (1480, 0.1), (1180, 0.1), (0, 0.25)) * 4,
    "ring": ((740, 0.15), (990, 0.15)) * 3,
}


@functools.cache
def tone(name: str, rate: int = RATE) -> Audio:
    notes = []
    for hertz, seconds in MELODIES[name]:
        time = np.arange(round(seconds * rate)) / rate
        fade = np.minimum(1, np.minimum(time, seconds - time) / 0.005)
        notes.append(LEVEL * fade * np.sin(2 * np.pi * hertz * time))
    return Audio(np.concatenate(notes), rate)
