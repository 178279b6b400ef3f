"""How results and events get from the radio's thread to any other, with or without asyncio."""

import asyncio
import contextlib
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Generator, Iterator
from concurrent.futures import Future, InvalidStateError
from typing import Any, Generic, TypeVar

from ..events import Event, Overflow

T = TypeVar("T")
Labelled = tuple[str | None, Event]

MAX_EVENTS = 1024


class Pending(Future[T]):
    """What a request will come to. Ignore it, block on `result()`, or await it."""

    def __await__(self) -> Generator[Any, None, T]:
        return asyncio.wrap_future(self).__await__()


def settle(future: Future[Any], result: object = None, error: BaseException | None = None) -> None:
    with contextlib.suppress(InvalidStateError):  # Whoever asked has cancelled it.
        future.set_result(result) if error is None else future.set_exception(error)


class EventLog:
    """The latest events. The writer never waits, and a reader never needs the writer's thread."""

    def __init__(self) -> None:
        self._items: deque[Labelled] = deque(maxlen=MAX_EVENTS)
        self._written = self.handed_out = 0
        self._lock = threading.Lock()
        self._sleepers: set[Callable[[], object]] = set()
        self._closed = False
        self._error: BaseException | None = None

    def put(self, channel: str | None, event: Event) -> None:
        with self._lock:
            self._items.append((channel, event))
            self._written += 1
            self._wake_all()

    def close(self, error: BaseException | None) -> None:
        with self._lock:
            self._closed, self._error = True, error
            self._wake_all()

    def take(self, position: int, wake: Callable[[], object]) -> tuple[int, Labelled | None]:
        """The next position and the item. With none yet, `wake` is called when that changes."""
        with self._lock:
            oldest = self._written - len(self._items)
            item: Labelled
            if position < oldest:
                position, item = oldest, (None, Overflow("events", oldest - position))
            elif position < self._written:
                position, item = position + 1, self._items[position - oldest]
            elif self._closed:
                raise self._error or EOFError
            else:
                self._sleepers.add(wake)
                return position, None
            self.handed_out = max(self.handed_out, position)
            return position, item

    def forget(self, wake: Callable[[], object]) -> None:
        with self._lock:
            self._sleepers.discard(wake)

    def _wake_all(self) -> None:
        while self._sleepers:
            self._sleepers.pop()()


class Reader(Iterator[T], AsyncIterator[T], Generic[T]):
    """For `for` and `async for`. A time-out or a cancelled wait loses nothing."""

    def __init__(
        self, log: EventLog, shape: Callable[[Labelled], T], timeout: float | None
    ) -> None:
        self._log, self._shape, self._timeout = log, shape, timeout
        self._position = log.handed_out

    def __next__(self) -> T:
        ready = threading.Event()
        try:
            while (item := self._take(ready.set)) is None:
                if not ready.wait(self._timeout):
                    raise TimeoutError
                ready.clear()
        except EOFError:
            raise StopIteration from None
        finally:
            self._log.forget(ready.set)
        return self._shape(item)

    async def __anext__(self) -> T:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(ready.set)

        try:
            while (item := self._take(wake)) is None:
                async with asyncio.timeout(self._timeout):
                    await ready.wait()
                ready.clear()
        except EOFError:
            raise StopAsyncIteration from None
        finally:
            self._log.forget(wake)
        return self._shape(item)

    def _take(self, wake: Callable[[], object]) -> Labelled | None:
        self._position, item = self._log.take(self._position, wake)
        return item
