"""Audio files, read a piece at a time."""

import contextlib
import io
import os
import wave
from collections.abc import Iterator
from typing import BinaryIO, Self

import av
import numpy as np

from ..errors import AudioError
from .resample import Resampler, Samples, to_frame

PIECE_SECONDS = 0.25
_ADVICE = "Give a WAV, FLAC, Ogg, MP3 or M4A file."


class Reader:
    """Decodes a file to mono. One that holds no audio raises AudioError at once."""

    def __init__(self, file: str | os.PathLike[str] | BinaryIO) -> None:
        self._resources = contextlib.ExitStack()
        name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", None)
        self._label = repr(str(name)) if isinstance(name, str | os.PathLike) else "The input"
        if isinstance(file, io.TextIOBase):
            raise AudioError(f"{self._label} is open as text. Open it with mode 'rb'.")
        try:
            self._frames = self._decode(file)
            self._first = next(self._frames, None)
            if self._first is None:
                raise AudioError(f"{self._label} holds no audio. {_ADVICE}")
            if not 1000 <= self._first.sample_rate <= 768_000:
                raise AudioError(f"{self._label} claims an impossible sample rate. {_ADVICE}")
        except BaseException:
            self.close()
            raise
        self.rate = self._first.sample_rate
        self._resampler = Resampler(self.rate)

    def read(self) -> Samples | None:
        """Return the next piece, or None at the end."""
        parts = []
        count = 0
        while count < self.rate * PIECE_SECONDS:
            frame, self._first = self._first or next(self._frames, None), None
            parts.append(self._resampler.convert_frame(frame) if frame else self._resampler.flush())
            count += len(parts[-1])
            if frame is None:
                break
        return np.concatenate(parts) if count else None

    def __iter__(self) -> Iterator[Samples]:
        while (samples := self.read()) is not None:
            yield samples

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _decode(self, file: str | os.PathLike[str] | BinaryIO) -> Iterator[av.AudioFrame]:
        try:
            # Opened here, since FFmpeg would read a name such as "http:x" as an address.
            if isinstance(file, str | os.PathLike):
                file = self._resources.enter_context(open(file, "rb"))  # noqa: SIM115
            # No protocols: a playlist must not make us open other files or hosts.
            container = av.open(file, "r", options={"protocol_whitelist": "none"})
            self._resources.callback(container.close)
            if container.streams.audio:
                yield from (frame for frame in container.decode(audio=0) if frame.samples)
        except av.FFmpegError as error:
            raise AudioError(f"{self._label} is not audio, or is damaged. {_ADVICE}") from error
        except OSError as error:
            raise AudioError(
                f"Cannot read {self._label}: {error.strerror}. Check the path."
            ) from error


def write(path: str | os.PathLike[str], samples: Samples, rate: int) -> None:
    name = os.fspath(path)
    try:
        if name.lower().endswith(".wav"):
            with open(name, "wb") as file, wave.open(file, "wb") as writer:
                writer.setparams((1, 2, rate, len(samples), "NONE", ""))
                writer.writeframes(samples.tobytes())
        else:
            _encode(os.path.abspath(name), samples, rate)
    except OSError as error:
        raise AudioError(f"Cannot write {name!r}: {error.strerror}. Check the path.") from error
    except (av.FFmpegError, ValueError) as error:
        raise AudioError(
            f"Cannot write {name!r} in the format of its extension. {_ADVICE}"
        ) from error


def _encode(path: str, samples: Samples, rate: int) -> None:
    with av.open(path, "w") as container:
        is_ogg = container.format.name in ("ogg", "opus")
        codec = "libopus" if is_ogg else container.default_audio_codec
        stream = container.add_stream(codec, rate=48000 if is_ogg else rate, layout="mono")
        assert isinstance(stream, av.AudioStream)
        if len(samples):
            container.mux(stream.encode(to_frame(samples, rate)))
        container.mux(stream.encode(None))
