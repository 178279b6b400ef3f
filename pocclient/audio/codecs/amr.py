"""AMR and AMR-WB, on the system's opencore-amr and vo-amrwbenc libraries."""

import ctypes
import ctypes.util
import functools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...errors import AudioError, ParseError
from ...model import PayloadFormat
from ..resample import Samples
from . import amr_payload
from .amr_payload import NO_DATA, AmrFraming, Frame
from .base import Codec, Decoder, Encoder
from .conceal import Concealer

_LARGEST_FRAME = 64


@functools.cache
def _load(name: str) -> ctypes.CDLL | None:
    # The usual Linux name first: find_library starts other programs, which is slow.
    try:
        return ctypes.CDLL(f"lib{name}.so.0")
    except OSError:
        path = ctypes.util.find_library(name)
        return ctypes.CDLL(path) if path else None


@dataclass(frozen=True)
class Engine:
    """One direction of one codec: `prefix`_init, `prefix`_`verb` and `prefix`_exit."""

    library: str
    prefix: str
    verb: str


class Instance:
    """An engine's state, freed with this object."""

    def __init__(self, engine: Engine) -> None:
        library = _load(engine.library)
        if library is None:
            raise AudioError(f"AMR is not available. Install lib{engine.library}0.")
        create = library[f"{engine.prefix}_init"]
        create.restype = ctypes.c_void_p
        state = ctypes.c_void_p(create(0))
        self.run = functools.partial(library[f"{engine.prefix}_{engine.verb}"], state)
        weakref.finalize(self, library[f"{engine.prefix}_exit"], state)


@dataclass(frozen=True)
class Band:
    """What tells AMR and AMR-WB apart."""

    rate: int
    bits: Mapping[int, int]
    speech_modes: int
    """Also the type of a comfort noise frame."""
    encoding: Engine
    decoding: Engine

    def missing(self) -> str | None:
        names = {self.encoding.library, self.decoding.library}
        packages = sorted(f"lib{name}0" for name in names if _load(name) is None)
        return f"Install {' and '.join(packages)} (Debian's names)." if packages else None

    def modes(self, parameters: Mapping[str, str]) -> list[int]:
        allowed = parameters.get("mode-set", "").replace(" ", "").split(",")
        return [
            mode for mode in range(self.speech_modes) if allowed == [""] or f"{mode}" in allowed
        ]

    def adopt(self, theirs: Mapping[str, str]) -> Mapping[str, str] | None:
        unsupported = theirs.get("crc") == "1" or theirs.get("robust-sorting") == "1"
        if unsupported or "interleaving" in theirs or not self.modes(theirs):
            return None
        return {key: theirs[key] for key in ("octet-align", "mode-set") if key in theirs}


NARROW = Band(
    8000,
    amr_payload.NARROWBAND_BITS,
    speech_modes=8,
    encoding=Engine("opencore-amrnb", "Encoder_Interface", "Encode"),
    decoding=Engine("opencore-amrnb", "Decoder_Interface", "Decode"),
)
WIDE = Band(
    16000,
    amr_payload.WIDEBAND_BITS,
    speech_modes=9,
    encoding=Engine("vo-amrwbenc", "E_IF", "encode"),
    decoding=Engine("opencore-amrwb", "D_IF", "decode"),
)


class AmrEncoder(Encoder):
    def __init__(self, band: Band, format: PayloadFormat) -> None:
        self._band = band
        self._aligned = format.layout[1]
        self._modes = band.modes(format.parameters)
        self._wanted = len(self._modes) - 1
        self._output = ctypes.create_string_buffer(_LARGEST_FRAME)
        self.lookahead = band.rate * 6 // 1000
        self.reset()

    def reset(self) -> None:
        self._engine = Instance(self._band.encoding)
        self._current = self._wanted
        self._count = 0

    def hear(self, payload: bytes) -> None:
        request = payload[0] >> 4 if payload else None
        if request == amr_payload.NO_REQUEST:
            self._wanted = len(self._modes) - 1
        elif request in self._modes:
            self._wanted = self._modes.index(request)

    def encode(self, samples: Samples) -> bytes:
        frames = [self._encode_frame(part) for part in samples.reshape(-1, self._band.rate // 50)]
        return amr_payload.pack(frames, self._band.bits, self._aligned)

    def _encode_frame(self, samples: Samples) -> Frame:
        # One step every other frame meets the strictest mode-change-period and -neighbor.
        if self._count % 2 == 0:
            self._current += (self._wanted > self._current) - (self._wanted < self._current)
        self._count += 1
        # A copy, because the library writes to its input.
        speech = ctypes.create_string_buffer(samples.tobytes())
        size = self._engine.run(self._modes[self._current], speech, self._output, 0)
        stored = self._output.raw[:size]
        return Frame(stored[0] >> 3 & 0xF, stored[1:])


class AmrDecoder(Decoder):
    """Lost speech is concealed by us: opencore-amrwb's own attempt is worse than silence."""

    def __init__(self, band: Band, format: PayloadFormat) -> None:
        self.rate = band.rate
        self._band = band
        self._aligned = format.layout[1]
        self._engine = Instance(band.decoding)
        self._input = ctypes.create_string_buffer(_LARGEST_FRAME)
        self._output = (ctypes.c_int16 * (band.rate // 50))()
        self._concealer = Concealer(band.rate)
        self._in_silence = False

    def decode(self, payload: bytes) -> Samples:
        frames = amr_payload.unpack(payload, self._band.bits, self._aligned)
        parts = [self._decode_frame(frame) for frame in frames]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def without_start(self, payload: bytes, seconds: float) -> bytes:
        framing = AmrFraming(self._band.bits, len(self._output), self._aligned)
        try:
            return framing.without_start(payload, round(seconds * self.rate))
        except ParseError:
            return payload

    def conceal(self, count: int) -> Samples:
        if not self._in_silence:
            return self._concealer.conceal(count)
        noise = [self._run(Frame(NO_DATA)) for _ in range(0, count, len(self._output))]
        return np.concatenate(noise)[:count]

    def _decode_frame(self, frame: Frame) -> Samples:
        if not frame.intact or not frame.data:
            return self.conceal(len(self._output))
        self._in_silence = frame.type == self._band.speech_modes
        return self._concealer.heard(self._run(frame))

    def _run(self, frame: Frame) -> Samples:
        self._input.raw = bytes([frame.type << 3 | 4]) + frame.data.ljust(_LARGEST_FRAME - 1, b"\0")
        self._engine.run(self._input, self._output, 0)
        return np.frombuffer(bytes(self._output), np.int16)


def _codec(name: str, band: Band, aligned_type: int, efficient_type: int) -> Codec:
    aligned = PayloadFormat(name, aligned_type, band.rate, {"octet-align": "1"})
    return Codec(
        aligned,
        band.rate,
        ptimes=tuple(range(20, 401, 20)),
        encoder=functools.partial(AmrEncoder, band),
        decoder=functools.partial(AmrDecoder, band),
        framing=functools.partial(AmrFraming, band.bits, band.rate // 50),
        missing=band.missing,
        adopt=band.adopt,
        modes=band.modes,
        variants=(replace(aligned, payload_type=efficient_type, parameters={}),),
    )


AMR = _codec("amr", NARROW, 97, 99)
AMR_WB = _codec("amr-wb", WIDE, 98, 100)
