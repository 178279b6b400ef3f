"""Slows password guessing. Pure: addresses, names and `now` go in, and a wait comes out.

Guesses at one user from one address stand in a line of their own, which moves more slowly as
that address or that user collects failures. Nobody else stands in it, so a stranger can lock no
member out: not from elsewhere, and not by trying other names from the member's own address.
"""

import ipaddress
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeVar

from ...model import Address

FREE_FAILURES = 3
FIRST_GAP = 0.25
MAX_GAP = 4.0
MAX_WAIT = 16.0
"""Half of a SIP transaction's life."""
MAX_WAITING = 1000
FORGET_SECONDS = 600.0
MAX_RECORDS = 10_000
MAX_NAME = 255

_Value = TypeVar("_Value")


@dataclass
class _Record:
    failures: int = 0
    failed_at: float = 0.0
    checked_at: float = 0.0
    """The latest turn that has been given out."""


class Throttle:
    def __init__(self) -> None:
        self._records: dict[Hashable, _Record] = {}
        self._proven: dict[Hashable, None] = {}
        self._turns: list[float] = []

    def wait(self, source: Address, user: str, now: float) -> float | None:
        """Seconds to hold an answer before checking it. None means refuse it unchecked.

        A right answer must wait as long as a wrong one, or the wait itself would tell.
        """
        keys = _keys(source, user)
        line = self._recent(keys[0], now)
        if line is None or (source, user) in self._proven:
            return 0.0
        records = filter(None, (self._recent(key, now) for key in keys))
        excess = max(record.failures for record in records) - FREE_FAILURES
        if excess < 0:
            return 0.0
        turn = max(now, line.checked_at + min(MAX_GAP, FIRST_GAP * 2 ** min(excess, 10)))
        if turn > now:
            self._turns = [other for other in self._turns if other > now]
            if turn - now > MAX_WAIT or len(self._turns) >= MAX_WAITING:
                return None
            self._turns.append(turn)
        line.checked_at = turn
        return turn - now

    def failed(self, source: Address, user: str, now: float) -> None:
        self._proven.pop((source, user), None)
        for key in _keys(source, user):
            record = self._recent(key, now) or _Record()
            record.failures += 1
            record.failed_at, record.checked_at = now, max(now, record.checked_at)
            _remember(self._records, key, record)

    def succeeded(self, source: Address, user: str) -> None:
        """This very port knows the password, so it need not stand in line with its neighbours."""
        _remember(self._proven, (source, user), None)

    def _recent(self, key: Hashable, now: float) -> _Record | None:
        record = self._records.get(key)
        return record if record and now < record.failed_at + FORGET_SECONDS else None


def _keys(source: Address, user: str) -> tuple[Hashable, Hashable, Hashable]:
    network, user = _network(source[0]), user[:MAX_NAME]
    return (network, user), (network, None), (None, user)


def _network(host: str) -> str:
    """One IPv6 subscriber has a whole /64 to send from."""
    try:
        address = ipaddress.IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or ipaddress.IPv6Address(int(address) >> 64 << 64))


def _remember(table: dict[Hashable, _Value], key: Hashable, value: _Value) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > MAX_RECORDS:
        del table[next(iter(table))]
