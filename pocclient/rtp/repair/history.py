"""The packets of one burst, kept so that they can be sent again."""

from collections import deque

from ..packets import RtpPacket, wrapped

SECONDS = 75.0
"""A member who was away for a minute still needs time to fetch the oldest."""
MAX_BYTES = 2_000_000
_OVERHEAD = 180


class History:
    """Bounded in age and in bytes. Sequence numbers are counted on past the 16-bit wrap."""

    def __init__(self, clock_rate: int, seconds: float = SECONDS) -> None:
        self.lowest, self.highest = 0, -1
        self.size = 0
        self.has_expired = False
        self.spacing = 0.02
        """The seconds of audio in a packet."""
        self._clock_rate = clock_rate
        self._seconds = seconds
        self._packets: dict[int, bytes] = {}
        self._added: deque[tuple[float, int]] = deque()
        self._timestamp = 0

    def __len__(self) -> int:
        return len(self._packets)

    def __contains__(self, number: int) -> bool:
        return number in self._packets

    def unwrap(self, number: int) -> int:
        return self.highest + wrapped(number - self.highest, 16) if self._packets else number

    def add(self, packet: RtpPacket, now: float) -> int:
        """Keep `packet`, and return its number."""
        number = self.unwrap(packet.sequence_number)
        if not self._packets:
            self.lowest = self.highest = number
        elif number in self._packets:
            return number
        elif number == self.highest + 1 and not packet.marker:
            seconds = wrapped(packet.timestamp - self._timestamp, 32) / self._clock_rate
            self.spacing = min(0.4, max(0.01, seconds))
        if number >= self.highest:
            self.highest, self._timestamp = number, packet.timestamp
        self.lowest = min(self.lowest, number)
        self._packets[number] = packet.serialize()
        self._added.append((now, number))
        self.size += len(packet.payload) + _OVERHEAD
        while self.size > MAX_BYTES or self._added[0][0] < now - self._seconds:
            self.has_expired = True
            _, oldest = self._added.popleft()
            self.size -= len(RtpPacket.parse(self._packets.pop(oldest)).payload) + _OVERHEAD
            self.lowest = min(max(self.lowest, oldest + 1), self.highest)
        return number

    def get(self, number: int) -> RtpPacket | None:
        data = self._packets.get(number)
        return None if data is None else RtpPacket.parse(data)
