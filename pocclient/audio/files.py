"""Audio files and pipes, read a piece at a time."""

import contextlib
import logging
import math
import os
import re
from collections.abc import Iterator
from typing import Self

import numpy as np

from ..errors import AudioError
from .encodings import ChunkDecoder, Layout
from .inputs import Bytes, Input
from .resample import Resampler, Samples

PIECE_SECONDS = 0.25
ADVICE = "Give a WAV, FLAC, Ogg, MP3 or M4A file."
_RAW_ADVICE = "say how they are written, as in --raw s16:16000:1 or RawFormat('s16:16000:1')."

# Telephone systems name files without a header after their format.
_PLAIN = {name: Layout("ulaw", 8000) for name in ("ul", "ulaw", "mulaw", "mu", "ulw", "pcmu")}
_PLAIN |= {name: Layout("alaw", 8000) for name in ("al", "alaw", "alw", "pcma")}
_PLAIN |= {f"sln{n}": Layout("s16", 1000 * n) for n in (12, 16, 24, 32, 48, 96, 192)}
_PLAIN |= {"sln": Layout("s16", 8000), "slin": Layout("s16", 8000), "sln44": Layout("s16", 44100)}
_CODED = {"gsm": "gsm", "g722": "g722", "722": "g722", "g729": "g729"}
_UNKNOWN_RATE = r"raw|pcm|vox|g726|l16|[su][bwl]|l[ua]|[suf](8|16|24|32|64)([lb]e)?"

log = logging.getLogger(__name__)


class Reader:
    """Decodes to mono. What holds no audio raises AudioError at once."""

    def __init__(self, source: Bytes, layout: Layout | None = None) -> None:
        self._resources = contextlib.ExitStack()
        self._input = Input(source, self._resources)
        self.rate = 0
        try:
            self._pieces = self._decode(layout)
            self._first = next(self._pieces, None)
            if self._first is None:
                advice = "Check what was to write it." if layout else ADVICE
                raise AudioError(f"{self._input.label} holds no audio. {advice}")
        except BaseException:
            self.close()
            raise

    def read(self) -> Samples | None:
        """Return the next piece, or None at the end. From a pipe, it is whatever has come."""
        parts = []
        count = 0
        while count < (self.rate * PIECE_SECONDS if self._input.file else 1):
            part = next(self._pieces, None) if self._first is None else self._first
            self._first = None
            if part is None:
                break
            parts.append(part)
            count += len(part)
        return np.concatenate(parts) if parts else None

    def __iter__(self) -> Iterator[Samples]:
        while (samples := self.read()) is not None:
            yield samples

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _decode(self, layout: Layout | None) -> Iterator[Samples]:
        try:
            self._input.open()
            yield from filter(len, self._plain(layout) if layout else self._recognise())
        except OSError as error:
            if error.errno is None or not (self._input.path or self._input.file):
                raise  # The caller's own source failed.
            raise AudioError(
                f"Cannot read {self._input.label}: {error.strerror}. Check the path."
            ) from error

    def _recognise(self) -> Iterator[Samples]:
        """The content decides. The name does only for what has no header."""
        source = self._input
        if not source.peek(1):
            raise AudioError(f"{source.label} is empty. {ADVICE}")
        is_tagged = False
        while size := source.tagged_length():
            source.skip(size)
            is_tagged = True
        container = source.container()
        if source.peek(4) == b"RIFX":
            # FFmpeg would take its samples the wrong way round, which is loud noise.
            raise AudioError(f"{source.label} is a big-endian WAV. Convert it, as `sox -L` does.")
        if container == "wav" and (header := source.wav_header()):
            return self._wav(*header)
        suffix = os.path.splitext(source.path)[1][1:].lower()
        if not container and not is_tagged:
            if suffix in _PLAIN:
                return self._plain(_PLAIN[suffix])
            if re.fullmatch(_UNKNOWN_RATE, suffix):
                raise AudioError(
                    f"{source.label} has no header, so the rate of its samples is unknown: "
                    + _RAW_ADVICE
                )
            container = _CODED.get(suffix)
        if not source.file and container is None:
            container = _mpeg_kind(source.peek(2))
        if not source.file and container == "mov" and not source.has_index_first():
            source.spool()
        return self._coded(container)

    def _wav(self, layout: Layout, size: int | None) -> Iterator[Samples]:
        """Speech engines write one WAV after another, a sentence in each."""
        self.rate, resampler = layout.rate, Resampler(layout.rate)
        header: tuple[Layout, int | None] | None = (layout, size)
        while header:
            for samples in self._plain(*header):
                yield resampler.convert(samples, header[0].rate)
            header = self._input.next_wav_header()
        yield resampler.flush()

    def _plain(self, layout: Layout, size: int | None = None) -> Iterator[Samples]:
        self.rate, decoder = self.rate or layout.rate, ChunkDecoder(layout)
        step = layout.frame_size * round(layout.rate * PIECE_SECONDS)
        left = size or math.inf
        while left and (data := self._input.read(int(min(step, left)))):
            left -= len(data)
            yield decoder.decode(data)
        if size and left and self._input.file:
            log.warning("%s is cut short: its header promises more.", self._input.label)

    def _coded(self, container: str | None) -> Iterator[Samples]:
        from . import containers

        label = self._input.label
        try:
            for samples, rate in containers.decode(self._input, container, self._resources):
                self.rate = rate
                yield samples
        except containers.Undecodable as error:
            if container or error.is_known:
                raise AudioError(f"{label} {error}. {ADVICE}") from error
            raise AudioError(
                f"{label} is not audio, or is damaged. {ADVICE} "
                f"If it is samples without a header, {_RAW_ADVICE}"
            ) from error


def _mpeg_kind(start: bytes) -> str | None:
    """Too weak a sign for a file, but it saves a live pipe the wait for FFmpeg's own guess."""
    if re.match(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", start):
        return "mp3"
    return "aac" if re.match(rb"\xff[\xf1\xf9]", start) else None
