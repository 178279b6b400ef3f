"""A line that is up while somebody else's speech plays, to key a gateway's transmitter."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from ..errors import AudioError
from .buttons import BusyLine
from .events import DeviceChanged

HOLD = 0.25
"""The line stays up this long after the speech, until the speaker has played it all."""


class BusySignal:
    def __init__(self, spec: str | None, on_change: Callable[[DeviceChanged], None]) -> None:
        self._line = BusyLine(spec) if spec else None
        self._on_change = on_change
        self._is_open = self._is_up = self._is_lost = False
        self._dropping: asyncio.TimerHandle | None = None

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with self._line or contextlib.nullcontext():
            self._is_open = self._line is not None
            try:
                yield
            finally:
                self._is_open = False

    def show(self, is_busy: bool) -> None:
        if is_busy:
            if self._dropping:
                self._dropping.cancel()
            self._dropping = None
            self._set(True)
        elif self._is_up and self._dropping is None:
            self._dropping = asyncio.get_running_loop().call_later(HOLD, self._set, False)

    def _set(self, is_up: bool) -> None:
        if not (self._line and self._is_open) or is_up == self._is_up:
            return
        self._is_up, was_lost, message = is_up, self._is_lost, "The busy line is back."
        try:
            self._line.set(is_up)
            self._is_lost = False
        except AudioError as error:
            self._is_lost, message = True, str(error)
        if self._is_lost != was_lost:
            self._on_change(DeviceChanged("busy line", was_lost, message))
