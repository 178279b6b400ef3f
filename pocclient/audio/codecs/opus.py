"""Opus for mono speech, on the libopus that PyAV ships: PyAV itself cannot decode FEC."""

import ctypes
import ctypes.util
import functools
import importlib.util
from ctypes import c_char_p, c_int, c_void_p
from pathlib import Path

import numpy as np

from ...errors import AudioError, ParseError
from ...model import PayloadFormat
from ..resample import Samples
from .base import Codec, Decoder, Encoder
from .framing import OpusFraming

RATE = 48000
BITRATE = 24000
LOSSY_BITRATE = 32000
"""Leaves the speech its share once the redundancy has taken its own."""
COMPLEXITY = 3
LOSSY = 0.01
_LONGEST = RATE * 120 // 1000
_SHORTEST = RATE // 400
_MAX_PAYLOAD = 1200
_LONGEST_FRAME = RATE * 60 // 1000

# From opus_defines.h.
_APPLICATION_VOIP = 2048
_SIGNAL_VOICE = 3001
_WIDEBAND = 1103
_SET_BITRATE = 4002
_SET_MAX_BANDWIDTH = 4004
_SET_COMPLEXITY = 4010
_SET_INBAND_FEC = 4012
_SET_PACKET_LOSS_PERC = 4014
_SET_SIGNAL = 4024
_RESET_STATE = 4028


def _bundled() -> ctypes.CDLL | None:
    """PyAV's copy, found without importing PyAV, which would load all of FFmpeg."""
    spec = importlib.util.find_spec("av")
    if spec is None or spec.origin is None:
        return None
    package = Path(spec.origin).parent
    for path in (*package.parent.glob("av.libs/*opus*"), *package.glob(".dylibs/*opus*")):
        try:
            return ctypes.CDLL(str(path))
        except OSError:
            # It needs one of the libraries beside it, which PyAV knows how to load.
            importlib.import_module("av")
            return ctypes.CDLL(str(path))
    return None


@functools.cache
def _library() -> ctypes.CDLL | None:
    library = _bundled()
    if library is None:
        path = ctypes.util.find_library("opus")
        if path is None:
            return None
        library = ctypes.CDLL(path)
    library.opus_encoder_init.argtypes = [c_void_p, c_int, c_int, c_int]
    library.opus_encoder_ctl.argtypes = [c_void_p, c_int]
    library.opus_encode.argtypes = [c_void_p, c_char_p, c_int, c_void_p, c_int]
    library.opus_decoder_init.argtypes = [c_void_p, c_int, c_int]
    library.opus_decode.argtypes = [c_void_p, c_char_p, c_int, c_void_p, c_int, c_int]
    return library


def _missing() -> str | None:
    return None if _library() else "Install libopus (Debian: libopus0)."


def _require() -> ctypes.CDLL:
    library = _library()
    if library is None:
        raise AudioError(f"Opus is not available. {_missing()}")
    return library


class OpusEncoder(Encoder):
    lookahead = RATE * 65 // 10_000

    def __init__(self, format: PayloadFormat) -> None:
        self._opus = _require()
        # Python owns the state's memory, so there is nothing to destroy.
        self._state = ctypes.create_string_buffer(self._opus.opus_encoder_get_size(1))
        self._payload = ctypes.create_string_buffer(_MAX_PAYLOAD)
        self._may_use_fec = format.parameters.get("useinbandfec") == "1"
        ceiling = format.parameters.get("maxaveragebitrate", "")
        self._ceiling = max(6000, int(ceiling[:9])) if ceiling.isdecimal() else LOSSY_BITRATE
        self._opus.opus_encoder_init(self._state, RATE, 1, _APPLICATION_VOIP)
        self._set(_SET_SIGNAL, _SIGNAL_VOICE)
        # At this bit rate, sound above 8 kHz would cost intelligibility below it, and CPU.
        self._set(_SET_MAX_BANDWIDTH, _WIDEBAND)
        self._set(_SET_COMPLEXITY, COMPLEXITY)
        self.expect_loss(0.0)

    def encode(self, samples: Samples) -> bytes:
        # In a packet of several frames libopus starves the speech to pay for the redundancy,
        # which our decoder does not look for there.
        self._set(_SET_INBAND_FEC, self._lossy and len(samples) <= _LONGEST_FRAME)
        size = self._opus.opus_encode(
            self._state, samples.tobytes(), len(samples), self._payload, _MAX_PAYLOAD
        )
        if size < 0:
            raise AudioError(f"Opus cannot encode {len(samples)} samples (error {size}).")
        return ctypes.string_at(self._payload, size)

    def reset(self) -> None:
        self._opus.opus_encoder_ctl(self._state, _RESET_STATE)

    def expect_loss(self, fraction: float) -> None:
        lossy = self._lossy = self._may_use_fec and fraction >= LOSSY
        # Below 10%, libopus protects too few frames to be worth the bits.
        self._set(_SET_PACKET_LOSS_PERC, min(30, max(10, round(100 * fraction))) if lossy else 0)
        self._set(_SET_BITRATE, min(self._ceiling, LOSSY_BITRATE if lossy else BITRATE))

    def _set(self, request: int, value: int) -> None:
        self._opus.opus_encoder_ctl(self._state, request, c_int(value))


class OpusDecoder(Decoder):
    rate = RATE

    def __init__(self, format: PayloadFormat) -> None:
        self._opus = _require()
        self._state = ctypes.create_string_buffer(self._opus.opus_decoder_get_size(1))
        self._output = (ctypes.c_int16 * _LONGEST)()
        self._samples = np.frombuffer(memoryview(self._output), np.int16)
        self._opus.opus_decoder_init(self._state, RATE, 1)
        self._marked = b""

    def decode(self, payload: bytes) -> Samples:
        if not payload:
            raise ParseError("the payload is empty")
        return self._run(payload, _LONGEST)

    def conceal(self, count: int) -> Samples:
        whole = count + -count % _SHORTEST
        sizes = [min(_LONGEST, whole - done) for done in range(0, whole, _LONGEST)]
        return np.concatenate([self._run(None, size) for size in sizes])[:count]

    def mark(self) -> None:
        self._marked = self._state.raw

    def return_to_mark(self) -> bool:
        self._state.raw = self._marked or self._state.raw
        return True

    def recover(self, following: bytes) -> Samples | None:
        if not self.can_recover(following):
            return None
        count = self._opus.opus_packet_get_samples_per_frame(following, RATE)
        return self._run(following, count, fec=True)

    def can_recover(self, following: bytes) -> bool:
        # RFC 6716: only SILK and hybrid frames (4.2.3) have the LBRR flag, which follows one
        # voice activity flag for each 20 ms. Packets of several frames are not looked into.
        if len(following) < 2 or following[0] & 0x83:
            return False
        frames = max(1, self._opus.opus_packet_get_samples_per_frame(following, RATE) // 960)
        return bool(following[1] >> (7 - frames) & 1)

    def _run(self, payload: bytes | None, room: int, *, fec: bool = False) -> Samples:
        size = len(payload) if payload else 0
        count = self._opus.opus_decode(self._state, payload, size, self._output, room, fec)
        if count < 0:
            raise ParseError(f"the Opus payload is damaged (error {count})")
        return self._samples[:count].copy()


OPUS = Codec(
    PayloadFormat("opus", 111, RATE, {"useinbandfec": "1"}),
    RATE,
    ptimes=(10, 20, 40, 60, 80, 100, 120),
    encoder=OpusEncoder,
    decoder=OpusDecoder,
    framing=lambda aligned: OpusFraming(),
    missing=_missing,
    adopt=lambda theirs: {
        key: theirs[key] for key in ("useinbandfec", "maxaveragebitrate") if key in theirs
    },
)
