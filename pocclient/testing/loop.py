"""An event loop whose clock jumps to the next timer instead of waiting for it."""

import asyncio
import selectors
from collections.abc import Callable
from typing import Any

MAX_SPINS = 500_000


class _InstantSelector(selectors.SelectSelector):
    def __init__(self) -> None:
        super().__init__()
        self.now = 0.0
        self._spins = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            raise RuntimeError("The simulation is stuck: every task waits, and no timer runs.")
        self._spins = 0 if timeout else self._spins + 1
        if self._spins == MAX_SPINS:
            raise RuntimeError(
                "The simulation is stuck: something loops without letting time pass."
            )
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Has no real input or output, and runs thread work inline, so that every run is the same."""

    def __init__(self) -> None:
        self._clock = _InstantSelector()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> Any:  # type: ignore[override]
        future = self.create_future()
        try:
            self.call_soon(_resolve, future, func(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def _resolve(future: asyncio.Future[Any], result: object) -> None:
    if not future.done():
        future.set_result(result)
