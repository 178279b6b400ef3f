"""How long to hold packets back, from how late the recent ones were."""

import math
from collections import deque

MIN_MARGIN = 0.010
NEARBY_MARGIN = 0.004
NEARBY = 0.005
"""A server within this round trip is on our own network, where packets are seldom held up."""
MAX_MARGIN = 1.0
HEADROOM = 0.003
WINDOW = 250
"""Packets remembered: 5 s of talk, after which a spike is forgotten."""
COVERED = 0.98
BASE_WINDOW = 100
MAX_FADE_MARGIN = 0.6
FADE_HEADROOM = 0.1
FADE_MEMORY = 10.0


class DelayEstimator:
    """Lives as long as the session, so that each burst starts with what the last one taught."""

    def __init__(self) -> None:
        self.margin = MIN_MARGIN
        """How long the quickest packet waits."""
        self._lateness: deque[float] = deque(maxlen=WINDOW)
        self._count = 0
        self.jitter = MIN_MARGIN
        """The margin, but for fades."""
        self._least = MIN_MARGIN
        self._fade = 0.0
        self._fade_until = math.inf

    def add(self, lateness: float, now: float) -> None:
        self._lateness.append(lateness)
        self._count += 1
        if lateness + HEADROOM > self.jitter or self._count % 25 == 0:
            ordered = sorted(self._lateness)
            covered = ordered[int(COVERED * len(ordered))]
            self.jitter = min(MAX_MARGIN, max(self._least, covered + HEADROOM))
            self.margin = max(self.jitter, self._fade)
        if now > self._fade_until:
            self._fade, self._fade_until, self.margin = 0.0, math.inf, self.jitter

    def note_round_trip(self, seconds: float | None) -> None:
        if seconds is not None:
            self._least = NEARBY_MARGIN if seconds < NEARBY else MIN_MARGIN
        if not self._count:
            self.margin = self.jitter = self._least

    def expect_fades(self, repair_time: float, now: float) -> None:
        """Fades come in runs: leave time to repair the next, so that it is not heard at all."""
        self._fade = min(MAX_FADE_MARGIN, max(self._fade, repair_time + FADE_HEADROOM))
        self._fade_until = now + FADE_MEMORY
        self.margin = max(self.jitter, self._fade)


class QuickestTransit:
    """The least recent transit time. Old ones are forgotten, so that it follows clock drift."""

    def __init__(self) -> None:
        self.value = self._older = self._newer = math.inf
        self._count = 0

    def add(self, transit: float) -> None:
        self._count += 1
        if self._count % BASE_WINDOW == 0:
            self._older, self._newer = self._newer, math.inf
            self.value = self._older
        if transit < self._newer:
            self._newer, self.value = transit, min(self._older, transit)
