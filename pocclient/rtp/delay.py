"""How long to hold packets back, from how late the recent ones were."""

import math
from collections import deque

MIN_MARGIN = 0.010
MAX_MARGIN = 1.0
HEADROOM = 0.003
WINDOW = 250
"""Packets remembered: 5 s of talk, after which a spike is forgotten."""
COVERED = 0.98
BASE_WINDOW = 100


class DelayEstimator:
    """Lives as long as the session, so that each burst starts with what the last one taught."""

    def __init__(self) -> None:
        self.margin = MIN_MARGIN
        """How long the quickest packet waits."""
        self._lateness: deque[float] = deque(maxlen=WINDOW)
        self._count = 0

    def add(self, lateness: float) -> None:
        self._lateness.append(lateness)
        self._count += 1
        if lateness + HEADROOM > self.margin or self._count % 25 == 0:
            ordered = sorted(self._lateness)
            covered = ordered[int(COVERED * len(ordered))]
            self.margin = min(MAX_MARGIN, max(MIN_MARGIN, covered + HEADROOM))


class QuickestTransit:
    """The least recent transit time. Old ones are forgotten, so that it follows clock drift."""

    def __init__(self) -> None:
        self._older = self._newer = math.inf
        self._count = 0

    def add(self, transit: float) -> float:
        self._count += 1
        if self._count % BASE_WINDOW == 0:
            self._older, self._newer = self._newer, math.inf
        self._newer = min(self._newer, transit)
        return min(self._older, self._newer)
