"""What a few seconds from a microphone say about it."""

from dataclasses import dataclass

import numpy as np

from pocclient import Audio

from .levels import decibels

SILENT = -60
QUIET = -36
"""For the loudest 20 ms, which lies some 8 dB above the level of the speech."""
STEADY = 8
CLIPPED_SHARE = 0.0005


@dataclass(frozen=True)
class Check:
    loudest: float
    background: float
    is_clipping: bool

    @property
    def is_silent(self) -> bool:
        return self.loudest < SILENT

    @property
    def verdict(self) -> str:
        if self.is_silent:
            return "The microphone is silent. Unmute it, or choose another with --mic."
        if self.is_clipping:
            return "The microphone is clipping, which distorts. Turn its input volume down."
        if self.loudest < QUIET:
            return "The microphone is too quiet. Turn its input volume up, or speak closer to it."
        if self.loudest - self.background < STEADY:
            return "The microphone gives a steady sound, and no speech stood out from it."
        return "The level is good."


def examine(blocks: list[Audio]) -> Check:
    # Without their offset, with which a dead input would seem loud.
    levels = sorted(decibels(Audio((b.samples - b.samples.mean()) / 32768, b.rate)) for b in blocks)
    return Check(levels[-1], levels[len(levels) // 10], _clips(Audio.join(blocks)))


def _clips(audio: Audio) -> bool:
    """Many samples lie at the very top. That may be below full scale, behind a mixer's volume."""
    sizes = np.abs(audio.samples.astype(int))
    top = int(sizes.max())
    at_top = float((sizes >= 0.99 * top).mean())
    if top >= 32000:
        return at_top > CLIPPED_SHARE
    just_below = float((sizes >= 0.9 * top).mean()) - at_top
    return top > 4000 and at_top > max(10 * CLIPPED_SHARE, just_below)
