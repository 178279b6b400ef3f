"""One writer, any number of readers, and nobody waits for anybody."""

import asyncio
import weakref
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Broadcast(Generic[T]):
    """A new reader starts at the oldest item that no reader has been given yet.

    At most `limit` items are kept. A reader that falls further behind loses the oldest, and
    `on_overflow` is told how many.
    """

    def __init__(self, limit: int, on_overflow: Callable[[int], T | None]) -> None:
        self._items: deque[T] = deque(maxlen=limit)
        self._on_overflow = on_overflow
        self._written = self._handed_out = 0
        self._readers: weakref.WeakSet[Reader[T]] = weakref.WeakSet()
        self._changed = asyncio.Event()
        self._closed = False
        self._error: Exception | None = None

    def put(self, item: T) -> None:
        self._items.append(item)
        self._written += 1
        self._changed.set()

    def close(self, error: Exception | None = None) -> None:
        """Readers get what is left, and then `error` if there is one."""
        self._closed, self._error = True, error
        self._changed.set()

    def reader(self) -> "Reader[T]":
        reader = Reader(self, self._handed_out)
        self._readers.add(reader)
        return reader

    async def read(self, reader: "Reader[T]") -> T:
        while reader.position == self._written and not self._closed:
            self._changed.clear()
            await self._changed.wait()
        return self.take(reader)

    def take(self, reader: "Reader[T]") -> T:
        if reader.position == self._written:
            raise self._error or StopAsyncIteration
        oldest = self._written - len(self._items)
        if reader.position < oldest:
            missed, reader.position = oldest - reader.position, oldest
            self._handed_out = max(self._handed_out, oldest)
            if (notice := self._on_overflow(missed)) is not None:
                return notice
        item = self._items[reader.position - oldest]
        reader.position += 1
        self._handed_out = max(self._handed_out, reader.position)
        for _ in range(min(other.position for other in self._readers) - oldest):
            self._items.popleft()
        return item


class Reader(AsyncIterator[T]):
    """A place in a broadcast. Dropping it unsubscribes."""

    def __init__(self, source: Broadcast[T], position: int) -> None:
        self._source = source
        self.position = position

    async def __anext__(self) -> T:
        return await self._source.read(self)

    def take_remaining(self) -> T:
        """The next item of a closed broadcast, with no event loop."""
        return self._source.take(self)
