"""Bytes from a file, a pipe or an iterator, and what their beginning says that they are."""

import contextlib
import io
import os
import re
import select
import struct
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from ..errors import AudioError, InvalidArgument
from .encodings import Layout

File = str | os.PathLike[str] | BinaryIO
Chunk = bytes | bytearray | memoryview
Bytes = File | Chunk | Iterable[Chunk]

MAX_SPOOL = 1 << 30
_MAX_HEADER = 1 << 20
_CHUNK = 32768

_MAGIC = {
    "wav": rb"(RIFF|RF64)....WAVE",
    "ogg": rb"OggS",
    "flac": rb"fLaC",
    "au": rb"\.snd",
    "aiff": rb"FORM....AIF",
    "caf": rb"caff",
    "amr": rb"#!AMR",
    "mov": rb"....ftyp",
    "matroska": rb"\x1a\x45\xdf\xa3",
}
_WAV_FORMATS = {(1, 8): "u8", (1, 16): "s16", (1, 24): "s24", (1, 32): "s32", (3, 32): "f32"}
_WAV_FORMATS |= {(3, 64): "f64", (6, 8): "alaw", (7, 8): "ulaw"}
_WAV_EXTENSIBLE = 0xFFFE
_ENDLESS = 0x7F000000
"""A writer that does not know the length yet gives 0, or something beyond this."""


class Input:
    """A binary stream that can be looked into, and whose reads return whatever has come."""

    def __init__(self, source: Bytes, resources: contextlib.ExitStack) -> None:
        name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
        self.path = os.fsdecode(name) if isinstance(name, str | os.PathLike) else ""
        self.label = repr(self.path) if self.path else "The input"
        if isinstance(source, io.TextIOBase):
            raise AudioError(f"{self.label} is open as text. Open it with mode 'rb'.")
        self._resources = resources
        self._source = source
        self._head = bytearray()
        self.file: BinaryIO | None = None
        """Set if it is all there and can be sought in. Otherwise it may be live."""

    def open(self) -> None:
        source: Any = self._source
        if isinstance(source, str | os.PathLike):
            # Opened here, since FFmpeg would read a name such as "http:x" as an address.
            source = self._resources.enter_context(open(source, "rb"))  # noqa: SIM115
        elif isinstance(source, Chunk):
            source = io.BytesIO(source)
        if getattr(source, "seekable", bool)() and source.tell() == 0:
            self.file = source
        self._chunks = _chunks_of(source) if hasattr(source, "read") else iter(source)

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or fewer at the end. They stay to be read."""
        while len(self._head) < size and (chunk := next(self._chunks, None)) is not None:
            self._head += check_chunk(chunk)
        return bytes(self._head[:size])

    def read(self, size: int) -> bytes:
        self.peek(1)
        data = bytes(self._head[:size])
        del self._head[:size]
        return data

    def container(self) -> str | None:
        """FFmpeg's name for the format, if its first bytes leave no doubt."""
        start = self.peek(12)
        return next((name for name, magic in _MAGIC.items() if re.match(magic, start, re.S)), None)

    def tagged_length(self) -> int:
        """The size of the ID3v2 tag that comes next, if one does."""
        start = self.peek(10)
        if len(start) < 10 or not re.match(rb"ID3[\x02-\x04]", start):
            return 0
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(start[9:5:-1]))
        return size + (20 if start[5] & 0x10 else 10)

    def skip(self, size: int) -> None:
        while size > 0 and (data := self.read(min(size, _CHUNK))):
            size -= len(data)

    def wav_header(self) -> tuple[Layout, int | None] | None:
        """Skip the header of a WAV of plain samples, and give their layout and size in bytes."""
        at, layout = 12, None
        with contextlib.suppress(struct.error, KeyError, InvalidArgument):
            while at < _MAX_HEADER and self.peek(4) == b"RIFF":
                kind, size = struct.unpack_from("<4sI", self.peek(at + 8), at)
                at += 8
                if kind == b"fmt ":
                    body = self.peek(at + min(size, 40))[at:]
                    tag, channels, rate, _, frame_size, bits = struct.unpack_from("<HHIIHH", body)
                    tag = struct.unpack_from("<H", body, 24)[0] if tag == _WAV_EXTENSIBLE else tag
                    layout = Layout(_WAV_FORMATS[tag, bits], rate, channels)
                    layout = layout if layout.frame_size == frame_size else None
                elif kind == b"data":
                    if layout is None:
                        break
                    self.skip(at)
                    return layout, size if 0 < size < _ENDLESS else None
                at += size + size % 2
        return None

    def next_wav_header(self) -> tuple[Layout, int | None] | None:
        """The same for a WAV that follows the samples of another, and the tags after them."""
        while found := re.match(rb"(\0?)([ -~]{4})(....)", self.peek(9), re.S):
            self.skip(len(found[1]))
            if found[2] == b"RIFF":
                return self.wav_header()
            self.skip(8 + int.from_bytes(found[3], "little"))
        return None

    def has_index_first(self) -> bool:
        """Whether an MP4 file can be decoded as it comes."""
        at = 0
        with contextlib.suppress(struct.error):
            while at < _MAX_HEADER:
                size, kind = struct.unpack_from(">I4s", self.peek(at + 8), at)
                if kind in (b"moov", b"mdat") or size < 8:
                    return bool(kind == b"moov")
                at += size
        return False

    def spool(self) -> None:
        """Wait for the end, and keep it all in a temporary file."""
        file: Any = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        while data := self.read(_CHUNK):
            file.write(data)
            if file.tell() > MAX_SPOOL:
                raise AudioError(
                    f"{self.label} has its index at the end, and is too long to hold. "
                    "Give it as a file, not through a pipe."
                )
        self.file = file


def check_chunk(chunk: object) -> bytes:
    if not isinstance(chunk, Chunk):
        raise InvalidArgument(f"A stream of bytes gave a {type(chunk).__name__}. Give only bytes.")
    return bytes(chunk)


def _chunks_of(file: Any) -> Iterator[bytes]:
    # A buffered read() would wait until it had the whole size.
    read = getattr(file, "read1", file.read)
    while (chunk := read(_CHUNK)) != b"":
        if chunk is None:  # A pipe that its other user made non-blocking.
            select.select([file], [], [])
        else:
            yield chunk
