"""Bytes for a reader who may stall, such as a speech recogniser."""

import asyncio
import os
import queue
import threading
from concurrent.futures import Future


class RawOutput:
    """Writes from a daemon thread, so that a full pipe stops neither the session nor the exit."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._jobs: queue.SimpleQueue[tuple[bytes, Future[None]]] = queue.SimpleQueue()
        threading.Thread(target=self._work, daemon=True).start()

    async def write(self, data: bytes) -> None:
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()
        self._jobs.put((data, done))
        await asyncio.wrap_future(done)

    def _work(self) -> None:
        while True:
            data, done = self._jobs.get()
            try:
                while data:
                    data = data[os.write(self._descriptor, data) :]
            except OSError as error:
                done.set_exception(error)
            else:
                done.set_result(None)
