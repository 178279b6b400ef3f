"""The codecs, by name."""

from collections.abc import Mapping

from ...errors import AudioError, InvalidArgument
from ...model import PayloadFormat
from .amr import AMR, AMR_WB
from .base import Codec
from .g711 import PCMA, PCMU
from .g722 import G722
from .opus import OPUS

CODECS = {codec.format.codec: codec for codec in (OPUS, AMR_WB, G722, AMR, PCMU, PCMA)}
"""In order of preference."""

DIRECT_RTX: Mapping[int, int] = {111: 112, 98: 113, 9: 114, 97: 115, 0: 116, 8: 117}
"""For each codec's payload type, that of its retransmissions: in direct mode and in our offers."""


def available() -> list[Codec]:
    """The codecs that work on this machine."""
    return [codec for codec in CODECS.values() if codec.missing() is None]


def require(name: str) -> Codec:
    """The codec called `name`, in any letter case, or an error that says why not."""
    codec = CODECS.get(name.lower())
    if codec is None:
        raise InvalidArgument(f"There is no codec {name!r}. Choose one of {', '.join(CODECS)}.")
    if advice := codec.missing():
        raise AudioError(f"The codec {name} is not available. {advice}")
    return codec


def direct_formats(first: str | None = None) -> tuple[PayloadFormat, ...]:
    """The fixed formats of direct mode that work here, starting with the codec `first`."""
    formats = [codec.format for codec in available()]
    return tuple(sorted(formats, key=lambda format: format.codec != first))


def offer_formats(only: str | None = None) -> tuple[PayloadFormat, ...]:
    """What we put in an SDP offer: every codec that works here, or the one called `only`."""
    chosen = [require(only)] if only else available()
    return tuple(format for codec in chosen for format in (codec.format, *codec.variants))


def adopt(theirs: PayloadFormat) -> PayloadFormat | None:
    """The other end's format as both ends will use it, or None if we cannot."""
    codec = CODECS.get(theirs.codec)
    if codec is None or codec.missing() or theirs.clock_rate not in (0, codec.format.clock_rate):
        return None
    parameters = codec.adopt(theirs.parameters)
    if parameters is None:
        return None
    return PayloadFormat(theirs.codec, theirs.payload_type, codec.format.clock_rate, parameters)


def nearest_ptime(name: str, wanted: int) -> int:
    """The longest packet that the codec can make within `wanted` ms, or its shortest."""
    ptimes = CODECS[name].ptimes
    return max((ptime for ptime in ptimes if ptime <= wanted), default=ptimes[0])
