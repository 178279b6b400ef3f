"""Connections that ask one thing and get one answer."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

MAX_CONNECTIONS = 32
MAX_REQUEST = 8192
SECONDS = 10


class Answerer:
    """For asyncio's servers: reads up to `end`, and writes what `answer` makes of it."""

    def __init__(self, end: bytes, answer: Callable[[bytes], Awaitable[bytes]]) -> None:
        self._end, self._answer = end, answer
        self._tasks: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    def __call__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._tasks) >= MAX_CONNECTIONS:
            # The oldest gives way, so that idle connections keep nobody out.
            self._drop(next(iter(self._tasks)))
        task = asyncio.create_task(self._serve(reader, writer))
        self._tasks[task] = writer
        task.add_done_callback(self._drop)

    def close(self) -> None:
        for task in list(self._tasks):
            self._drop(task)

    def _drop(self, task: asyncio.Task[None]) -> None:
        task.cancel()
        if writer := self._tasks.pop(task, None):
            writer.transport.abort()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
            async with asyncio.timeout(SECONDS):
                writer.write(await self._answer(await reader.readuntil(self._end)))
                writer.close()
                await writer.wait_closed()
                self._tasks = {t: w for t, w in self._tasks.items() if w is not writer}
