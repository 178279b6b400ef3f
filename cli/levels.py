"""Loudness, as a number and as a bar."""

import math

from pocclient import Audio

SILENT = -96.0
METER_RANGE = 60


def decibels(audio: Audio) -> float:
    """The RMS level in dBFS."""
    values = audio.samples.astype("float32")
    power = float(values.dot(values)) / max(1, len(values)) / 32768**2
    return max(SILENT, 10 * math.log10(power)) if power else SILENT


def meter(level: float, width: int) -> str:
    lit = round(width * min(1, max(0, 1 + level / METER_RANGE)))
    return "█" * lit + "·" * (width - lit)
