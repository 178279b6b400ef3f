"""The SDK for programs without asyncio. Every call is safe from any thread."""

import asyncio
import concurrent.futures
import contextlib
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Generic, TypeVar, Unpack, overload

from . import connecting
from .audio.inputs import File
from .audio.pcm import Audio
from .audio.sources import Source
from .errors import InvalidArgument, NotConnected
from .events import CancelCause, Cancelled, Event
from .floor.standby import AnswerPolicy
from .model import Call, State, Talker
from .session import burst, session, turn, writing
from .session.inside import recording_of
from .session.options import PriorityLike, as_priority
from .threads import Items, LoopThread

__all__ = ["Burst", "Floor", "Session", "connect"]

T = TypeVar("T")


class _Facade:
    def __init__(self, inner: Any, loop: LoopThread) -> None:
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


class _Setting(_Forward[T]):
    def __set__(self, facade: _Facade, value: T) -> None:
        facade._loop.call(lambda: setattr(facade._inner, self._name, value))


class Burst(_Facade):
    """`pocclient.Burst`, blocking."""

    _inner: burst.Burst
    talker = _Forward[Talker]()
    started = _Forward[datetime]()
    codec = _Forward[str]()
    packets = _Forward[int]()
    loss = _Forward[float]()
    duration = _Forward[float]()
    late = _Forward[bool]()
    repaired = _Forward[int]()
    behind = _Forward[float]()

    def __iter__(self) -> Iterator[Audio]:
        return Items(self._inner, self._loop, None)

    def ended(self) -> None:
        with contextlib.suppress(NotConnected):
            self._loop.wait(self._inner.ended)

    def audio(self) -> Audio:
        try:
            return self._loop.wait(self._inner.audio)
        except NotConnected:
            return recording_of(self._inner)

    def save(self, path: File, *, format: str | None = None) -> None:
        self.audio().save(path, format=format)


class Floor(_Facade):
    """`pocclient.Floor`, blocking."""

    _inner: writing.Floor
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
    do_not_disturb = _Setting[bool]()
    answer = _Setting[AnswerPolicy]()

    def events(self, timeout: float | None = None) -> Iterator[Event]:
        """Raises TimeoutError if no event comes for `timeout` seconds."""
        return Items(self._loop.call(self._inner.events), self._loop, timeout)

    def bursts(self, timeout: float | None = None) -> Iterator[Burst]:
        """Raises TimeoutError if no burst comes for `timeout` seconds."""
        bursts = Items(self._loop.call(self._inner.bursts), self._loop, timeout)
        return map(lambda inner: Burst(inner, self._loop), bursts)  # noqa: C417 (a generator ends at an error)

    def wait_connected(self, timeout: float | None = None) -> None:
        """Raises TimeoutError if the server is not back within `timeout` seconds."""
        self._loop.wait(lambda: asyncio.wait_for(self._inner.wait_connected(), timeout))

    def close(self) -> None:
        """Leave the group before the block ends."""
        with contextlib.suppress(NotConnected):
            self._loop.wait(self._inner.close)

    def say(
        self, source: Source, *, priority: PriorityLike | None = None, whole: bool = False
    ) -> float:
        return self._loop.wait(lambda: self._inner.say(source, priority=priority, whole=whole))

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

    def dial(self, *targets: str, press: bool = False) -> None:
        self._loop.wait(lambda: self._inner.dial(*targets, press=press))

    def alert(self, user: str, *, text: str = "") -> None:
        self._loop.wait(lambda: self._inner.alert(user, text=text))

    def hang_up(self) -> None:
        self._loop.wait(self._inner.hang_up)


@contextlib.contextmanager
def connect(target: str, **options: Unpack[connecting.ConnectOptions]) -> Iterator[Session]:
    """`pocclient.connect`, for a `with` block. It runs one thread, which ends with the block."""
    manager = connecting.connect(target, **options)
    with contextlib.closing(LoopThread()) as loop, loop.enter(manager) as inner:
        yield Session(inner, loop)
