"""Sequence numbers that run on from burst to burst, for one listener."""

from ..rtp.packets import wrapped
from ..rtp.srtp import MAX_SOURCES
from ..rtp.statistics import MAX_DROPOUT

ROOM = 1000
"""Left before a burst, for its first packets if they come after the others."""


class Numbering:
    """SRTP cannot bridge 32,768 missed packets, and repair takes a step back for a repeat.

    Either happens when a member is away from a group, or a talker starts its numbers afresh.
    """

    def __init__(self) -> None:
        self._sources: dict[int, tuple[int, int]] = {}

    def offset_for(self, ssrc: int, first: int) -> int:
        """What to add to the numbers of a burst that the listener hears from `first` on."""
        offset, last = self._sources.get(ssrc, (0, first - 1))
        if 0 < wrapped(first + offset - last, 16) < MAX_DROPOUT:
            return offset
        return (last + ROOM - first) % 2**16

    def note_end(self, ssrc: int, offset: int, last: int) -> None:
        if ssrc not in self._sources and len(self._sources) >= MAX_SOURCES:
            del self._sources[next(iter(self._sources))]
        self._sources[ssrc] = (offset, last + offset)
