"""Chance and the date, in one place so that a simulation can replace them."""

import asyncio
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from random import Random, SystemRandom

from ..rtp.packets import ntp_time


@dataclass(frozen=True)
class Environment:
    random: Random
    unix_time: Callable[[], float]

    def ntp_clock(self) -> Callable[[float], int]:
        """Return a function from the running loop's time to NTP time."""
        offset = self.unix_time() - asyncio.get_running_loop().time()
        return lambda now: ntp_time(now + offset)

    def new_ssrc(self) -> int:
        return self.random.randrange(1, 0xFFFFFFFF)  # All ones means "unknown" in a Taken.


_REAL = Environment(SystemRandom(), time.time)
current = ContextVar("environment", default=_REAL)
