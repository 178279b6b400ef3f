"""Looking a server up again and again, without depending on a name server that is slow or gone."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

T = TypeVar("T")

PATIENCE = 0.5


class Lookup(Generic[T]):
    """One look-up runs at a time, and goes on when its caller tires of waiting."""

    def __init__(self, find: Callable[[], Coroutine[Any, Any, list[T]]]) -> None:
        self._find = find
        self._known: list[T] = []
        self._running: asyncio.Task[list[T]] | None = None

    async def addresses(self) -> list[T]:
        """What the name says now; or what it said last, if the answer is slow or an error."""
        task = self._running = self._running or asyncio.create_task(self._find())
        await asyncio.wait([task], timeout=PATIENCE if self._known else None)
        if task.done():
            self._running = None
            if not (task.exception() and self._known):
                self._known = task.result()
        return list(self._known)

    def close(self) -> None:
        task, self._running = self._running, None
        if task and not task.cancel() and not task.cancelled():
            task.exception()  # Or asyncio would log that nobody looked.
