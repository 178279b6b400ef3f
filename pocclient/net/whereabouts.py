"""Follows a peer from one address to the next."""

from collections import deque

from ..errors import ParseError
from ..model import NEVER, Address
from ..rtp import packets

MAX_WAITING = 50
ASKING_GAP = 0.1
OVERLAP = 1.0
"""After a move, what comes from the old address for this long is late, and no move back."""
_REPORTS = (b"\xc8", b"\xc9")


def source_of(datagram: bytes) -> int:
    """The SSRC that an RTP or RTCP packet claims."""
    return int.from_bytes(datagram[4:8] if packets.is_rtcp(datagram) else datagram[8:12])


def is_report(datagram: bytes) -> bool:
    return datagram[1:2] in _REPORTS


def is_well_formed(datagram: bytes) -> bool:
    try:
        packets.parse(datagram)
    except ParseError:
        return False
    return True


class Whereabouts:
    """A peer's address. Without SRTP only a report moves it; other packets wait for one."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.moved_at = -NEVER
        self._previous: Address | None = None
        self._asked_at = -NEVER
        self._waiting: deque[tuple[float, Address, bytes]] = deque(maxlen=MAX_WAITING)

    def was_just_at(self, source: Address, now: float) -> bool:
        return source == self._previous and now < self.moved_at + OVERLAP

    def hold(self, datagram: bytes, source: Address, now: float) -> bool:
        """Keep a packet from an unknown address. Return whether to ask there for a report."""
        self._waiting.append((now, source, datagram))
        if now < self._asked_at + ASKING_GAP:
            return False
        self._asked_at = now
        return True

    def move(self, source: Address, now: float) -> list[bytes]:
        """Return the packets from there that waited for this."""
        self._previous, self.address, self.moved_at = self.address, source, now
        held = [data for at, where, data in self._waiting if where == source and now < at + OVERLAP]
        self._waiting.clear()
        return held
