"""Chance, the date and sockets, in one place so that a simulation can replace them."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from random import Random, SystemRandom

from ..model import Address
from ..rtp.packets import ntp_time


@dataclass(frozen=True)
class Environment:
    random: Random
    unix_time: Callable[[], float]
    udp_socket: Callable[[socket.AddressFamily], socket.socket]
    nameservers: tuple[Address, ...] | None = None
    """None for the system's."""
    keeps_state: bool = True
    """Whether what should outlast the process may be written to disk."""

    def ntp_clock(self) -> Callable[[float], int]:
        """Return a function from the running loop's time to NTP time."""
        offset = self.unix_time() - asyncio.get_running_loop().time()
        return lambda now: ntp_time(now + offset)

    def new_ssrc(self) -> int:
        return self.random.randrange(1, 0xFFFFFFFF)  # All ones means "unknown" in a Taken.


_REAL = Environment(SystemRandom(), time.time, lambda kind: socket.socket(kind, socket.SOCK_DGRAM))
current = ContextVar("environment", default=_REAL)
