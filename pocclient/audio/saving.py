"""Writing audio files."""

import io
import os
import wave

from ..errors import AudioError, InvalidArgument
from .files import ADVICE
from .inputs import File
from .resample import Samples, to_frame


def write(file: File, samples: Samples, rate: int, format: str | None) -> None:
    is_path = isinstance(file, str | os.PathLike)
    name = file if is_path else getattr(file, "name", None)
    name = os.fsdecode(name) if isinstance(name, str | os.PathLike) else ""
    label = repr(name) if name else "the file"
    if isinstance(file, io.TextIOBase) or not (is_path or hasattr(file, "write")):
        raise InvalidArgument(f"Cannot write to {label}. Give a path, or a file open in mode 'wb'.")
    kind = (format or os.path.splitext(name)[1] or ("" if is_path else "wav")).lstrip(".").lower()
    # Made in memory first: a failure then leaves an old file whole, and a pipe gets true lengths.
    data = _wav(samples, rate) if kind == "wav" else _encoded(samples, rate, kind, label)
    try:
        if isinstance(file, str | os.PathLike):
            with open(file, "wb") as opened:
                opened.write(data)
        else:
            rest = memoryview(data)
            while rest:
                rest = rest[file.write(rest) or len(rest) :]
    except OSError as error:
        advice = "Check the path." if is_path else "Open it in mode 'wb'."
        raise AudioError(f"Cannot write {label}: {error.strerror or error}. {advice}") from error


def _wav(samples: Samples, rate: int) -> bytes:
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setparams((1, 2, rate, len(samples), "NONE", ""))
        writer.writeframes(samples.tobytes())
    return file.getvalue()


class _Named(io.BytesIO):
    """FFmpeg tells the format from the name."""

    name = ""


def _encoded(samples: Samples, rate: int, kind: str, label: str) -> bytes:
    import av

    file = _Named()
    file.name = f"audio.{kind}"
    try:
        # A playlist format would go on to write files of its own.
        if not kind.isalnum() or kind in ("m3u8", "mpd", "f4m", "ism"):
            raise ValueError(kind)
        with av.open(file, "w") as container:
            is_ogg = container.format.name in ("ogg", "opus", "oga")
            codec = "libopus" if is_ogg else container.default_audio_codec
            rates = av.Codec(codec, "w").audio_rates or [rate]
            new_rate = 48000 if is_ogg else min(rates, key=lambda each: abs(each - rate))
            stream = container.add_stream(codec, rate=new_rate, layout="mono")
            assert isinstance(stream, av.AudioStream)
            if len(samples):
                container.mux(stream.encode(to_frame(samples, rate)))
            container.mux(stream.encode(None))
    except (av.FFmpegError, ValueError) as error:
        raise AudioError(f"Cannot write {label} in the format {kind!r}. {ADVICE}") from error
    return file.getvalue()
