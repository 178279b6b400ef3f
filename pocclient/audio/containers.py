"""Decoding with FFmpeg, past whatever is damaged. Importing this loads PyAV."""

import contextlib
import logging
import math
from collections.abc import Iterator
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from .codecs.amr_payload import NARROWBAND_BITS, WIDEBAND_BITS
from .encodings import MAX_RATE, MIN_RATE
from .inputs import Input
from .resample import Resampler, Samples

_MAX_FAILURES = 200
"""So many in a row are no scratch: the rest is something else."""
_AMR = {"amrnb": (NARROWBAND_BITS, 8, 8000), "amrwb": (WIDEBAND_BITS, 9, 16000)}
"""The bits in each type of frame, the first type that is not speech, and the rate."""
_GUESSED = "mp3 aac ac3 eac3 dts amrnb amrwb gsm g729 loas truehd mlp".split()  # noqa: SIM905
"""Formats that FFmpeg also sees in noise."""
_PROOF = 4
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
)
"""From version 19 on, PyAV has no such option, and takes tags in any encoding by itself."""

log = logging.getLogger(__name__)


class Undecodable(Exception):
    """Its text goes on from the name of the file."""

    def __init__(self, complaint: str, *, is_known: bool = True) -> None:
        super().__init__(complaint)
        self.is_known = is_known


def decode(
    source: Input, format: str | None, resources: contextlib.ExitStack
) -> Iterator[tuple[Samples, int]]:
    """Yield mono samples and their rate, which is that of the first."""
    container = resources.enter_context(_open(source, format))
    if not container.streams.audio:
        raise Undecodable("holds no audio", is_known=bool(format))
    resampler = None
    for frame in _Salvage(container, source.label, is_guess=format is None):
        if not MIN_RATE <= frame.sample_rate <= MAX_RATE:
            raise Undecodable("claims an impossible sample rate")
        resampler = resampler or Resampler(frame.sample_rate)
        try:
            yield resampler.convert_frame(frame), resampler.rate
        except (av.FFmpegError, ValueError) as error:
            raise Undecodable(f"has {frame.layout.name}, which cannot be mixed") from error
    if resampler:
        yield resampler.flush(), resampler.rate


def _open(source: Input, format: str | None) -> InputContainer:
    # No protocols: a playlist must not make us open other files or hosts.
    options = {"protocol_whitelist": "none"}
    file: Any = source.file or source
    if source.file:
        source.file.seek(0)
    else:
        # By default FFmpeg studies five seconds of a stream before it gives any.
        options |= {"analyzeduration": "1"} | ({"probesize": "32"} if format else {})
    try:
        opened = av.open(file, "r", format, options=options, **_ANY_TAGS)
    except av.FFmpegError as error:
        complaint = "has lost its index" if format == "mov" else "has a damaged header"
        raise Undecodable(f"{complaint}, or is cut short", is_known=False) from error
    assert isinstance(opened, InputContainer)
    return opened


class _Salvage:
    """The frames that can be decoded. A bad packet costs only itself, and one warning for all."""

    def __init__(self, container: InputContainer, label: str, *, is_guess: bool) -> None:
        self._container, self._label = container, label
        self._stream = container.streams.audio[0]
        self._is_guess = is_guess and container.format.name in _GUESSED
        self._failures = 0
        self._seconds = 0.0
        self._has_warned = False

    def __iter__(self) -> Iterator[av.AudioFrame]:
        if self._stream.codec_context is None:
            raise Undecodable("is in a codec that cannot be decoded here")
        if self._stream.codec_context.name == "flac":
            # Its damaged frames would otherwise decode to loud noise.
            self._stream.codec_context.options = {"err_detect": "crccheck+explode"}
        held: list[av.AudioFrame] = []
        has_failed = False
        for frame in self._frames():
            # Noise can pass for a frame or two, but not for several in a row.
            held = [frame] if self._is_guess and self._failures else [*held, frame]
            has_failed, self._failures = has_failed or self._failures > 0, 0
            if len(held) >= _PROOF or not self._is_guess:
                self._is_guess = False
                self._seconds += sum(each.samples / max(1, each.sample_rate) for each in held)
                yield from held
                held = []
        if self._failures and not self._seconds:
            raise Undecodable("is damaged throughout", is_known=not self._is_guess)
        if not has_failed:
            yield from held

    def _frames(self) -> Iterator[av.AudioFrame]:
        due = math.inf
        for packet in self._packets():
            # These two drop what fails its checksum without a word, and only the times show it.
            if self._container.format.name in ("flac", "ogg") and packet.pts and packet.duration:
                if packet.pts >= due + packet.duration:
                    self._warn()
                due = packet.pts + packet.duration
            try:
                yield from (frame for frame in self._decode(packet) if frame.samples)
            except av.FFmpegError:
                # The tags between files that were joined are no damage.
                self._failures += 1
                if not any(tag in bytes(packet) for tag in (b"ID3", b"TAG")):
                    self._warn()
            if self._failures > _MAX_FAILURES and not self._seconds:
                return

    def _packets(self) -> Iterator["av.Packet[Any]"]:
        while True:
            try:
                yield from self._container.demux(self._stream)
                return
            except IndexError:
                return  # PyAV's last step trips over a stream that appeared on the way.
            except av.FFmpegError:
                self._failures += 1
                self._warn()
                if self._failures > _MAX_FAILURES:
                    return

    def _decode(self, packet: "av.Packet[Any]") -> Iterator[av.AudioFrame]:
        decoder = self._stream.codec_context
        amr = _AMR.get(decoder.name.rpartition("_")[2])  # Also as in libopencore_amrnb.
        if not amr or not packet.size:
            yield from decoder.decode(packet)
            return
        # FFmpeg fails on the frames that stand for a pause, which would close every pause up.
        (bits, first_silent, rate), data = amr, bytes(packet)
        while data:
            kind = data[0] >> 3 & 15
            size = 1 + (bits.get(kind, 0) + 7) // 8
            if kind < first_silent:
                yield from decoder.decode(av.Packet(data[:size]))
            else:
                silence = np.zeros((1, rate // 50), np.float32)
                frame = av.AudioFrame.from_ndarray(silence, format="fltp", layout="mono")
                frame.sample_rate = rate
                yield frame
            data = data[size:]

    def _warn(self) -> None:
        if not (self._has_warned or self._is_guess):
            self._has_warned = True
            complaint = "%s is damaged at %.1f s; what cannot be decoded is left out."
            log.warning(complaint, self._label, self._seconds)
