"""Decoding for asyncio programs, without blocking their loop."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterator
from typing import cast

from ..errors import AudioError
from .encodings import ChunkDecoder, Layout
from .files import Reader
from .inputs import Bytes, Chunk, check_chunk
from .resample import Samples
from .worker import Worker

ByteSource = Bytes | AsyncIterable[Chunk]


async def decode(
    source: ByteSource, layout: Layout | None = None
) -> AsyncGenerator[tuple[Samples, int], None]:
    """Yield samples and their rate. Without a `layout`, the bytes must say what they are."""
    if isinstance(source, AsyncIterable) and layout:
        decoder = ChunkDecoder(layout)
        async for chunk in _chunks(source):
            if len(samples := decoder.decode(check_chunk(chunk))):
                yield samples, layout.rate
        return
    bridge = _Bridge(_chunks(source)) if isinstance(source, AsyncIterable) else None
    blocking = bridge or cast(Bytes, source)
    opened = contextlib.ExitStack()
    async with Worker(cleanup=opened.close) as worker:
        try:
            reader = await worker.run(lambda: opened.enter_context(Reader(blocking, layout)))
            while (piece := await worker.run(reader.read)) is not None:
                yield piece, reader.rate
        finally:
            if bridge:
                bridge.close()


async def _chunks(source: AsyncIterable[Chunk]) -> AsyncIterator[Chunk]:
    if isinstance(source, asyncio.StreamReader):
        # Iterating it would wait for line ends.
        while data := await source.read(32768):
            yield data
    else:
        async for chunk in source:
            yield chunk


class _Bridge:
    """Lets the decoding thread wait for chunks that the event loop's code gives."""

    def __init__(self, chunks: AsyncIterator[Chunk]) -> None:
        self._chunks = chunks
        self._loop, self._home = asyncio.get_running_loop(), threading.current_thread()
        self._waiting: concurrent.futures.Future[Chunk | None] | None = None
        self._is_closed = False
        self._lock = threading.Lock()

    def __iter__(self) -> Iterator[Chunk]:
        if threading.current_thread() is self._home:
            raise AudioError(
                "The simulated network has no thread to decode an async stream in. "
                "Give a list of the chunks."
            )
        with contextlib.suppress(concurrent.futures.CancelledError):
            while (waiting := self._ask()) and (chunk := waiting.result()) is not None:
                yield chunk

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._waiting:
                self._waiting.cancel()

    def _ask(self) -> concurrent.futures.Future[Chunk | None] | None:
        async def take() -> Chunk | None:
            return await anext(self._chunks, None)

        with self._lock:
            if self._is_closed:
                return None
            self._waiting = asyncio.run_coroutine_threadsafe(take(), self._loop)
            return self._waiting
