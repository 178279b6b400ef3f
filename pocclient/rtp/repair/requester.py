"""What is missing from one burst, and when to ask for it."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from ...model import NEVER
from ..packets import wrapped

MAX_TRIES = 10
MAX_MISSING = 8000
"""The shortest packets that a history can hold."""
WINDOW = 200
"""Only the oldest this many are asked for at a time."""
CERTAIN = 3
"""This many missing in a row are no reordering."""
QUIET = 0.25
PROBE_GAP = 0.4
"""A burst that has been quiet for QUIET beyond its packet time is asked after this often."""
MIN_REORDERING = 0.025
MAX_REORDERING = 0.1
MAX_ROUND_TRIP = 2.0
_SLACK = 0.03


@dataclass
class Path:
    """What is known of the way to the sender, in seconds."""

    round_trip: float = 0.15
    reordering: float = MIN_REORDERING

    def measure(self, round_trip: float | None, jitter: float) -> None:
        self.round_trip = min(MAX_ROUND_TRIP, round_trip or self.round_trip)
        self.reordering = min(MAX_REORDERING, max(MIN_REORDERING, jitter))

    @property
    def retry(self) -> float:
        return 1.2 * self.round_trip + self.reordering + _SLACK


@dataclass(slots=True)
class _Want:
    ask_at: float
    asked_at: float = -NEVER
    tries: int = 0


class Requester:
    """Covers the packets from `lowest` to `highest`, which are counted on past the 16-bit wrap.

    Call `due` at `deadline`. Only a try made while the sender could be heard counts towards
    giving up, so a fade of any length costs none.
    """

    def __init__(self, first: int, path: Path, now: float, *, head_known: bool) -> None:
        self.lowest, self.highest = first, first - 1
        self.head_known = head_known
        self.tail_known = False
        self.probes = True
        """Ask after the end of a burst that goes quiet."""
        self.received = 0
        self.spacing = 0.02
        self.heard_at = now
        """When anything last came from the sender about this burst."""
        self._able_at = now
        self.missing: dict[int, _Want] = {}
        self.path = path
        self._head = _Want(now + path.reordering)
        self._probe_at = NEVER
        self._ask_at = NEVER
        self._flow: tuple[int, float] = (first, -NEVER)
        """The latest repair, and until when those after it are taken to be on their way."""

    @property
    def complete(self) -> bool:
        return self.head_known and self.tail_known and not self.missing

    @property
    def deadline(self) -> float:
        head = NEVER if self.head_known else self._head.ask_at
        return min(self._ask_at, head, NEVER if self.tail_known else self._probe_at)

    def unwrap(self, number: int) -> int:
        return self.highest + wrapped(number - self.highest, 16)

    def lacks(self, number: int) -> bool:
        return self.unwrap(number) in self.missing

    def arrived(self, number: int, now: float, *, resent: bool = False) -> None:
        number = self.unwrap(number)
        self.heard_at = self._able_at = now
        self._probe_at = now + self.spacing + QUIET if self.probes else NEVER
        if number == self.highest + 1:
            self.highest = number
            self.received += 1
            return
        self.cover(number, number, now)
        self.received += self.missing.pop(number, None) is not None
        if resent:
            self._flow = (number, now + self.path.retry)

    def hear(self, now: float, *, has_all: bool) -> None:
        """The sender has said where the burst begins. It may itself be waiting for parts of it."""
        self.head_known, self.heard_at = True, now
        if has_all:
            self._able_at = now

    def cover(self, first: int, last: int, now: float) -> None:
        """These packets exist. Numbers are as `unwrap` gives them."""
        last = min(last, self.highest + MAX_MISSING - len(self.missing))
        first = max(first, self.lowest - MAX_MISSING + len(self.missing))
        if first < self.lowest:
            self.missing = self._wants(range(first, self.lowest), now) | self.missing
            self.lowest = first
        if last > self.highest:
            self.missing |= self._wants(range(self.highest + 1, last + 1), now)
            self.highest = last

    def abandon(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self.missing.pop(self.unwrap(number), None)

    def due(self, now: float) -> list[int]:
        """The numbers to ask for now, in order. One beyond either end asks where the ends are."""
        numbers = self._due_missing(now) if now >= self._ask_at else []
        if not self.head_known and now >= self._head.ask_at:
            self.head_known = not self._try(self._head, now)
            numbers.insert(0, self.lowest - 1)
        if not self.tail_known and now >= self._probe_at:
            self._probe_at = now + max(PROBE_GAP, self.path.retry)
            numbers.append(self.highest + 1)
        return [number % 2**16 for number in numbers]

    def _due_missing(self, now: float) -> list[int]:
        numbers = []
        latest, flowing_until = self._flow
        self._ask_at = NEVER
        for number, want in list(itertools.islice(self.missing.items(), WINDOW)):
            if number > latest and want.asked_at > -NEVER:
                want.ask_at = max(want.ask_at, flowing_until)
            if now >= want.ask_at:
                if not self._try(want, now):
                    del self.missing[number]
                    self._ask_at = now
                    continue
                numbers.append(number)
            self._ask_at = min(self._ask_at, want.ask_at)
        return numbers

    def _try(self, want: _Want, now: float) -> bool:
        want.tries += self._able_at > want.asked_at
        want.asked_at, want.ask_at = now, now + self.path.retry
        return want.tries <= MAX_TRIES

    def _wants(self, numbers: range, now: float) -> dict[int, _Want]:
        ask_at = now if len(numbers) >= CERTAIN else now + self.path.reordering
        self._ask_at = min(self._ask_at, ask_at)
        return {number: _Want(ask_at) for number in numbers}
