"""Lines for a reader who may stall. Floor control must never wait for one."""

import contextlib
import os
import queue
import threading
from collections.abc import Callable

MAX_UNREAD = 1000


class Output:
    """Writes to `descriptor` from a thread. `notice` words how many lines had to be dropped."""

    def __init__(
        self,
        descriptor: int,
        notice: Callable[[int], str],
        on_closed: Callable[[], object] = lambda: None,
    ) -> None:
        self.error: OSError | None = None
        self._descriptor, self._notice, self._on_closed = descriptor, notice, on_closed
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_UNREAD)
        self._missed = 0
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, line: str) -> None:
        try:
            if self._missed:
                self._lines.put_nowait(self._notice(self._missed))
                self._missed = 0
            self._lines.put_nowait(line)
        except queue.Full:
            self._missed += 1

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=1)
        self._thread.join(1)

    def _drain(self) -> None:
        try:
            for line in iter(self._lines.get, None):
                data = f"{line.rstrip()}\n".encode(errors="replace")
                while data:
                    data = data[os.write(self._descriptor, data) :]
        except OSError as error:
            self.error = error
            self._on_closed()
