"""The thread that a station runs on, and the way into it from any other."""

import asyncio
import atexit
import contextlib
import inspect
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from ..errors import InvalidArgument, NotConnected, PocError
from .station import Station
from .threads import Pending, settle

T = TypeVar("T")

SWITCH_INTERVAL = 0.0005
"""A frame needs the interpreter a dozen times. By default a busy thread keeps it 5 ms each time."""
_PARTING_SECONDS = 5
_RAISE = object()


class Runner:
    """`on_end` gets the error that ended the station or one of its channels, if any."""

    def __init__(self, station: Station, on_end: Callable[[BaseException | None], None]) -> None:
        self._station, self._on_end = station, on_end
        self._thread = threading.Thread(target=self._run, name="pocclient-radio", daemon=True)
        self._lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None
        """Set for as long as it is sure to run what it is given."""
        self._is_used = False
        self._opened: Pending[None] = Pending()
        self._ended: Pending[None] = Pending()
        self._ended.set_running_or_notify_cancel()  # So that nobody can cancel it.

    def start(self) -> Pending[None]:
        with self._lock:
            if self._is_used:
                raise InvalidArgument("A radio can be opened only once. Make another.")
            self._is_used, self._loop = True, asyncio.new_event_loop()
            sys.setswitchinterval(min(sys.getswitchinterval(), SWITCH_INTERVAL))
            atexit.register(self._stop_at_exit)
            self._thread.start()
        return self._opened

    def stop(self) -> Pending[None]:
        with self._lock:
            if not self._is_used:
                self._is_used = True
                self._on_end(None)
                self._ended.set_result(None)
        self._post(self._station.stop)
        return self._ended

    def submit(self, request: Callable[[], object], closed: object = _RAISE) -> Pending[Any]:
        """Make a request, in its turn. If the radio is not open, the result is `closed`."""
        pending: Pending[Any] = Pending()

        def refuse() -> None:
            settle(pending, closed, _not_open() if closed is _RAISE else None)

        def begin() -> None:
            self._begin(request, pending) if self._station.is_running else refuse()

        if not self._post(begin):
            refuse()
        return pending

    def apply(self, change: Callable[[], T]) -> Pending[T]:
        """As `submit`, for what does not wait and can be done to a closed radio too."""
        pending: Pending[T] = Pending()
        if threading.current_thread() is self._thread or not self._post(
            lambda: self._begin(change, pending)
        ):
            settle(pending, change())
        return pending

    def read(self, look: Callable[[], T]) -> T:
        return self.apply(look).result()

    def _post(self, callback: Callable[[], object]) -> bool:
        with self._lock:
            return bool(self._loop and self._loop.call_soon_threadsafe(callback))

    def _begin(self, request: Callable[[], object], pending: Pending[Any]) -> None:
        try:
            result = request()
        except Exception as error:
            self._fail(pending, error)
            return
        if not inspect.isawaitable(result):
            settle(pending, result)
            return
        task = asyncio.ensure_future(result)
        task.add_done_callback(lambda _: self._finish(task, pending))
        pending.add_done_callback(lambda _: pending.cancelled() and self._post(task.cancel))

    def _finish(self, task: asyncio.Future[Any], pending: Pending[Any]) -> None:
        if task.cancelled():
            settle(pending, error=_not_open())
        elif error := task.exception():
            self._fail(pending, error)
        else:
            settle(pending, task.result())

    def _fail(self, pending: Pending[Any], error: BaseException) -> None:
        self._station.complain(str(error) if isinstance(error, PocError) else repr(error))
        settle(pending, error=error)

    def _run(self) -> None:
        loop, failure = self._loop, None
        assert loop is not None
        try:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                runner.run(self._serve())
        except BaseException as error:
            failure = _first_of(error)
        atexit.unregister(self._stop_at_exit)
        was_open = self._opened.done()
        settle(self._opened, error=failure or self._station.error or _not_open())
        self._on_end(failure or self._station.error)
        settle(self._ended, error=failure if was_open else None)

    async def _serve(self) -> None:
        try:
            await self._station.run(lambda: settle(self._opened))
        finally:
            with self._lock:
                self._loop = None
            await asyncio.sleep(0)  # For what was posted until now.

    def _stop_at_exit(self) -> None:
        with contextlib.suppress(TimeoutError):
            self.stop().exception(_PARTING_SECONDS)


def _first_of(error: BaseException) -> BaseException:
    return _first_of(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _not_open() -> NotConnected:
    return NotConnected("The radio is not open. Use it inside its `with` block.")
