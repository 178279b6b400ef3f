"""The bridge from blocking code to an event loop in a thread of its own."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol, TypeVar, runtime_checkable

from .errors import InvalidArgument, NotConnected

T = TypeVar("T")


class LoopThread:
    """An event loop in a thread of its own."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._lock = threading.Lock()
        self._open = True
        self._stop = asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="pocclient", daemon=True)
        self._thread.start()

    def submit(self, work: Callable[[], Awaitable[T]]) -> concurrent.futures.Future[T]:
        async def run() -> T:
            return await work()

        with self._lock:
            if not self._open:
                raise _closed()
            return asyncio.run_coroutine_threadsafe(run(), self._loop)

    def submit_or(
        self, work: Callable[[], Awaitable[T]], closed: T
    ) -> concurrent.futures.Future[T]:
        """For a button, which may well move after the session has closed."""
        try:
            return self.submit(work)
        except NotConnected:
            future: concurrent.futures.Future[T] = concurrent.futures.Future()
            future.set_result(closed)
            return future

    def wait(self, work: Callable[[], Awaitable[T]]) -> T:
        if threading.current_thread() is self._thread:
            raise InvalidArgument("A callback must not block on its own session. Use a thread.")
        future = self.submit(work)
        try:
            return future.result()
        except concurrent.futures.CancelledError:
            raise _closed() from None
        finally:
            # After Ctrl-C, this is what lets go of the floor.
            future.cancel()

    def call(self, function: Callable[[], T]) -> T:
        async def run() -> T:
            return function()

        if self._open and threading.current_thread() is not self._thread:
            with contextlib.suppress(NotConnected):
                return self.wait(run)
        return function()

    @contextlib.contextmanager
    def enter(self, manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
        value = self.wait(manager.__aenter__)
        try:
            yield value
        except BaseException:
            with contextlib.suppress(NotConnected, asyncio.CancelledError):
                self.wait(lambda: _abandon(manager))
            raise
        self.wait(lambda: manager.__aexit__(None, None, None))

    def close(self) -> None:
        with self._lock:
            self._open = False
            self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stop.wait())


@runtime_checkable
class Outlasting(Protocol):
    """An async iterator whose last items can still be had when its loop has gone."""

    def take_remaining(self) -> Any: ...


class Items(Iterator[T]):
    """An async iterator, blocking. A time-out loses nothing, and it may be asked again."""

    def __init__(self, source: AsyncIterable[T], loop: LoopThread, timeout: float | None) -> None:
        self._items, self._loop, self._timeout = aiter(source), loop, timeout

    def __next__(self) -> T:
        async def fetch() -> T:
            async with asyncio.timeout(self._timeout):
                return await anext(self._items)

        with contextlib.suppress(StopAsyncIteration):
            with contextlib.suppress(NotConnected):
                return self._loop.wait(fetch)
            if isinstance(self._items, Outlasting):
                item: T = self._items.take_remaining()
                return item
        raise StopIteration


class _Abandoned(Exception):
    """Stands in for what ended a block: a KeyboardInterrupt thrown into a task stops its loop."""


async def _abandon(manager: AbstractAsyncContextManager[Any]) -> None:
    await manager.__aexit__(_Abandoned, _Abandoned(), None)


def _closed() -> NotConnected:
    return NotConnected("The session is closed. Use it inside its `with` block.")
