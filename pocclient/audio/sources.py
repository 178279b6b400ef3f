"""Everything that can be said, as one kind of stream."""

import asyncio
import contextlib
import os
from collections.abc import AsyncGenerator, AsyncIterable, Iterable
from typing import Protocol, cast, runtime_checkable

import numpy as np

from ..errors import AudioError, InvalidArgument
from .inputs import File
from .pcm import Audio
from .resample import Resampler
from .worker import Worker


@runtime_checkable
class Track(Protocol):
    """An aiortc MediaStreamTrack, known by its shape so that aiortc need not be loaded."""

    kind: str

    async def recv(self) -> object: ...


Source = Audio | File | AsyncIterable[Audio] | Iterable[Audio] | Track


async def stream(source: Source) -> AsyncGenerator[Audio, None]:
    """Yield `source` piece by piece, never holding more than one in memory."""
    async with contextlib.aclosing(_pieces(source)) as pieces:
        async for piece in pieces:
            if not isinstance(piece, Audio):
                raise _not_audio(piece)
            if len(piece):
                yield piece


def _pieces(source: Source) -> AsyncGenerator[Audio, None]:
    if isinstance(source, Audio):
        return _from_async(_once(source))
    if isinstance(source, Track):
        return _from_track(source)
    if isinstance(source, AsyncIterable):
        return _from_async(source)
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        return Audio.stream(cast(File, source))
    if isinstance(source, Iterable) and not isinstance(source, bytes | bytearray | np.ndarray):
        return _from_iterable(source)
    raise _not_audio(source)


def _not_audio(value: object) -> InvalidArgument:
    return InvalidArgument(
        f"Cannot say a {type(value).__name__}: its rate and format are unknown. "
        "Use Audio(array, rate), Audio.from_bytes(data, rate), RawFormat(...).decode(chunks), "
        "or Audio.stream(chunks) for the bytes of a file."
    )


async def _once(audio: Audio) -> AsyncGenerator[Audio, None]:
    yield audio


async def _from_async(source: AsyncIterable[Audio]) -> AsyncGenerator[Audio, None]:
    async for piece in source:
        yield piece
        # A source that never waits must not starve floor control.
        await asyncio.sleep(0)


async def _from_iterable(source: Iterable[Audio]) -> AsyncGenerator[Audio, None]:
    pieces = iter(source)
    async with Worker() as worker:
        while (piece := await worker.run(lambda: next(pieces, None))) is not None:
            yield piece


async def _from_track(track: Track) -> AsyncGenerator[Audio, None]:
    import av
    from aiortc.mediastreams import MediaStreamError

    resampler = None
    with contextlib.suppress(MediaStreamError):
        while True:
            frame = await track.recv()
            if not isinstance(frame, av.AudioFrame):
                raise AudioError("The track gives no decoded audio. Pass an audio track.")
            resampler = resampler or Resampler(frame.sample_rate)
            yield Audio(resampler.convert_frame(frame), resampler.rate)
