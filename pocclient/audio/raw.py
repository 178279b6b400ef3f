"""Samples without a header, as sox, rtl_fm and speech engines give and take them."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterable

from . import streams
from .encodings import Layout
from .pcm import Audio
from .resample import Resampler


class RawFormat:
    """`RawFormat("s16:16000")`, or with a number of channels, `RawFormat("f32:48000:2")`.

    The formats are u8, s8, s16, s24, s32, f32 and f64, all little-endian, and ulaw and alaw.
    """

    def __init__(self, spec: str) -> None:
        self._layout = Layout.parse(spec)

    async def decode(self, source: streams.ByteSource) -> AsyncGenerator[Audio, None]:
        """The sound in a file, a pipe, bytes, or chunks of bytes cut anywhere, as it comes."""
        async with contextlib.aclosing(streams.decode(source, self._layout)) as pieces:
            async for samples, rate in pieces:
                yield Audio(samples, rate)

    async def encode(self, frames: AsyncIterable[Audio]) -> AsyncGenerator[bytes, None]:
        """The bytes of a stream, such as a Burst, as it comes."""
        resampler = Resampler(self._layout.rate)
        async for frame in frames:
            if len(samples := resampler.convert(frame.samples, frame.rate)):
                yield self._layout.encode(samples)
        if len(samples := resampler.flush()):
            yield self._layout.encode(samples)

    def __repr__(self) -> str:
        layout = self._layout
        return f"RawFormat('{layout.format}:{layout.rate}:{layout.channels}')"
