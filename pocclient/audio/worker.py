"""Blocking work, kept off the event loop."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Worker(Executor):
    """One thread that lives for one `async with` block, then runs `cleanup`.

    The loop's own executor would outlive the session, and a read from a stalled pipe would keep
    the program from exiting; this thread is a daemon.
    """

    def __init__(self, cleanup: Callable[[], object] = lambda: None) -> None:
        self._cleanup = cleanup
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="pocclient-worker", daemon=True)
        self._latest: Future[Any] | None = None

    async def run(self, job: Callable[[], T]) -> T:
        """Run `job` in the thread. Await each job before starting the next."""
        return await asyncio.get_running_loop().run_in_executor(self, job)

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        if self._latest is None:
            self._thread.start()
        future: Future[T] = Future()
        self._latest = future
        self._jobs.put((future, lambda: fn(*args, **kwargs)))
        return future

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._latest is None:
            self._cleanup()
            return
        self._jobs.put(None)
        if self._latest.done():
            self._thread.join()

    def _work(self) -> None:
        for future, job in iter(self._jobs.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)
        self._cleanup()
