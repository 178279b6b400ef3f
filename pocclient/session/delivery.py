"""One burst of ours: what has gone out, and what the server has confirmed."""

from collections import deque

from ..model import NEVER
from ..rtp.notices import Receipt, Span
from ..rtp.packets import RtpPacket, wrapped
from ..rtp.repair.history import History

KEPT_SECONDS = 15.0
"""Longer than a server waits for a talker who has gone quiet."""
MAX_POSITIONS = 4000
STALL = 0.5


class Delivery:
    """With no `history`, nothing is resent. Unless `confirmed`, what was sent counts as there."""

    def __init__(self, interval: float) -> None:
        self.count = 0
        self.history: History | None = None
        self.confirmed = False
        """The server sends receipts."""
        self.final = False
        """The last of them has come."""
        self._interval = interval
        self._ssrc = self._first = 0
        self._positions: deque[float] = deque([0.0], maxlen=MAX_POSITIONS)
        self._received = self._unbroken = 0
        self._sent_at = self._resumed_at = -NEVER

    @property
    def sent(self) -> float:
        return self.count * self._interval

    @property
    def awaits_receipt(self) -> bool:
        return self.confirmed and self.count > 0 and not self.final

    @property
    def undelivered(self) -> float:
        return (self.count - self._received) * self._interval if self.confirmed else 0.0

    @property
    def unconfirmed_end(self) -> float:
        """The part of `undelivered` that saying the rest again would make good."""
        return (self.count - self._unbroken) * self._interval if self.confirmed else 0.0

    @property
    def resume_at(self) -> float:
        """How far into the source the server has it all, in seconds."""
        back = self.count - self._unbroken if self.confirmed else 0
        return self._positions[max(0, len(self._positions) - 1 - back)]

    def has_stalled(self, now: float) -> bool:
        """We are silent, or have been just now."""
        return now > self._sent_at + self._interval + STALL or now < self._resumed_at + 2 * STALL

    def span(self, *, ended: bool) -> Span:
        return Span(self._ssrc, self._first, (self._first + self.count - 1) % 2**16, ended)

    def note(self, packet: RtpPacket, position: float, now: float) -> None:
        """`packet` has gone out, and ends `position` seconds into the source."""
        if not self.count:
            self._ssrc, self._first = packet.ssrc, packet.sequence_number
        elif now > self._sent_at + self._interval + STALL:
            self._resumed_at = now
        self.count += 1
        self._sent_at = now
        self._positions.append(position)
        if self.history is not None:
            self.history.add(packet, now)

    def confirm(self, receipt: Receipt, *, released: bool) -> None:
        """Pass over a receipt for an earlier burst; an empty one can be told only by its time."""
        is_ours = (receipt.first - self._first) % 2**16 < self.count
        if self.final or not (is_ours if receipt.count else released):
            return
        self.final = receipt.final
        self._received = max(self._received, min(self.count, receipt.count))
        if receipt.count and receipt.first == self._first:
            behind = wrapped(self._first + self.count - 1 - receipt.through, 16)
            self._unbroken = max(self._unbroken, self.count - behind)
