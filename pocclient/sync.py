"""The SDK for programs without asyncio. Every call is safe from any thread."""

import asyncio
import concurrent.futures
import contextlib
import os
import threading
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from typing import Any, Generic, TypeVar, Unpack, overload

from . import connecting
from .audio.pcm import Audio
from .audio.sources import Source
from .errors import InvalidArgument, NotConnected
from .events import CancelCause, Cancelled, Event
from .model import Call, State, Talker
from .session import burst, session, turn
from .session.broadcast import Reader
from .session.options import PriorityLike, as_priority

__all__ = ["Burst", "Floor", "Session", "connect"]

T = TypeVar("T")


class _LoopThread:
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


class _Items(Iterator[T]):
    """An async iterator, blocking. A time-out loses nothing, and it may be asked again."""

    def __init__(self, source: AsyncIterable[T], loop: _LoopThread, timeout: float | None) -> None:
        self._items, self._loop, self._timeout = aiter(source), loop, timeout

    def __next__(self) -> T:
        async def fetch() -> T:
            async with asyncio.timeout(self._timeout):
                return await anext(self._items)

        with contextlib.suppress(StopAsyncIteration):
            with contextlib.suppress(NotConnected):
                return self._loop.wait(fetch)
            if isinstance(self._items, Reader):
                item: T = self._items.take_remaining()
                return item
        raise StopIteration


class _Abandoned(Exception):
    """Stands in for what ended a block: a KeyboardInterrupt thrown into a task stops its loop."""


async def _abandon(manager: AbstractAsyncContextManager[Any]) -> None:
    await manager.__aexit__(_Abandoned, _Abandoned(), None)


def _closed() -> NotConnected:
    return NotConnected("The session is closed. Use it inside its `with` block.")


class _Facade:
    def __init__(self, inner: Any, loop: _LoopThread) -> None:
        self._inner = inner
        self._loop = loop


class _Forward(Generic[T]):
    """A read-only attribute of the async object, read on its loop."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, facade: None, owner: type) -> "_Forward[T]": ...
    @overload
    def __get__(self, facade: _Facade, owner: type) -> T: ...
    def __get__(self, facade: _Facade | None, owner: type) -> "T | _Forward[T]":
        if facade is None:
            return self
        value: T = facade._loop.call(lambda: getattr(facade._inner, self._name))
        return value


class Burst(_Facade):
    """`pocclient.Burst`, blocking."""

    _inner: burst.Burst
    talker = _Forward[Talker]()
    started = _Forward[datetime]()
    codec = _Forward[str]()
    packets = _Forward[int]()
    loss = _Forward[float]()

    def __iter__(self) -> Iterator[Audio]:
        return _Items(self._inner, self._loop, None)

    def audio(self) -> Audio:
        try:
            return self._loop.wait(self._inner.audio)
        except NotConnected:
            return self._inner._recording()

    def save(self, path: str | os.PathLike[str]) -> None:
        self.audio().save(path)


class Floor(_Facade):
    """`pocclient.Floor`, blocking."""

    _inner: turn.Floor
    sent = _Forward[float]()

    def write(self, source: Source) -> None:
        self._loop.wait(lambda: self._inner.write(source))


class Session(_Facade):
    """`pocclient.Session`, blocking. `press`, `feed` and `release` return at once."""

    _inner: session.Session
    state = _Forward[State]()
    me = _Forward[Talker]()
    talker = _Forward[Talker | None]()
    members = _Forward[list[Talker]]()
    call = _Forward[Call | None]()
    time_left = _Forward[float | None]()
    retry_after = _Forward[float]()
    encrypted = _Forward[bool]()
    stats = _Forward[session.Stats]()

    def events(self, timeout: float | None = None) -> Iterator[Event]:
        """Raises TimeoutError if no event comes for `timeout` seconds."""
        return _Items(self._loop.call(self._inner.events), self._loop, timeout)

    def bursts(self, timeout: float | None = None) -> Iterator[Burst]:
        """Raises TimeoutError if no burst comes for `timeout` seconds."""
        bursts = _Items(self._loop.call(self._inner.bursts), self._loop, timeout)
        return map(lambda inner: Burst(inner, self._loop), bursts)  # noqa: C417 (a generator ends at an error)

    def say(self, source: Source, *, priority: PriorityLike | None = None) -> float:
        return self._loop.wait(lambda: self._inner.say(source, priority=priority))

    @contextlib.contextmanager
    def talk(self, *, priority: PriorityLike | None = None) -> Iterator[Floor]:
        with self._loop.enter(self._inner.talk(priority=priority)) as floor:
            yield Floor(floor, self._loop)

    def press(
        self, priority: PriorityLike | None = None
    ) -> concurrent.futures.Future[turn.Outcome]:
        level = None if priority is None else as_priority(priority)
        closed = Cancelled(CancelCause.NOT_CONNECTED)
        return self._loop.submit_or(lambda: self._inner.press(level), closed)

    def feed(self, audio: Audio) -> None:
        if not isinstance(audio, Audio):
            raise InvalidArgument("feed() takes an Audio. Use Audio(array, rate).")
        # A copy, since a sound card's callback reuses its buffer.
        copy = Audio(audio.samples.copy(), audio.rate)

        async def feed() -> None:
            self._inner.feed(copy)

        self._loop.submit_or(feed, None)

    def release(self, *, discard: bool = False) -> concurrent.futures.Future[None]:
        return self._loop.submit_or(lambda: self._inner.release(discard=discard), None)

    def request_for(
        self, user: Talker | str | int, *, priority: PriorityLike | None = None
    ) -> None:
        self._loop.wait(lambda: self._inner.request_for(user, priority=priority))

    def accept(self) -> None:
        self._loop.call(self._inner.accept)

    def refuse(self, *, busy: bool = False) -> None:
        self._loop.call(lambda: self._inner.refuse(busy=busy))

    def dial(self, *targets: str) -> None:
        self._loop.wait(lambda: self._inner.dial(*targets))

    def hang_up(self) -> None:
        self._loop.wait(self._inner.hang_up)


@contextlib.contextmanager
def connect(target: str, **options: Unpack[connecting.ConnectOptions]) -> Iterator[Session]:
    """`pocclient.connect`, for a `with` block. It runs one thread, which ends with the block."""
    manager = connecting.connect(target, **options)
    with contextlib.closing(_LoopThread()) as loop, loop.enter(manager) as inner:
        yield Session(inner, loop)
