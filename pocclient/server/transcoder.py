"""A talker's audio in another codec, mode or packet length, for listeners that need it."""

import functools
from dataclasses import dataclass
from random import Random

from ..audio import codecs
from ..audio.codecs import CODECS
from ..errors import ParseError
from ..model import MAX_PTIME, Agreement, PayloadFormat
from ..rtp.packets import RtpPacket, wrapped
from .converters import Converter, Output, Recoder, Regrouper

LONGEST_CONCEALED = 0.2
LONGEST_PAUSE = 3600.0
SHORTEST_PAUSE = 0.002
"""Between bursts, so that a listener who misses the marker can still see the seam."""

_ANY_PTIME = range(MAX_PTIME + 1)


@dataclass(frozen=True)
class Target:
    """The form in which some listeners need a burst. Those with equal targets share the work."""

    codec: str
    aligned: bool
    mode_set: str | None
    ptime: int

    @property
    def layout(self) -> tuple[str, bool]:
        return self.codec, self.aligned

    @property
    def format(self) -> PayloadFormat:
        """With direct mode's payload type, in whose place the relay puts each listener's."""
        parameters = {"octet-align": "1"} if self.aligned else {}
        parameters |= {"mode-set": self.mode_set} if self.mode_set else {}
        usual = CODECS[self.codec].format
        return PayloadFormat(self.codec, usual.payload_type, usual.clock_rate, parameters)


def target_for(
    format: PayloadFormat, payload: bytes, talker: Agreement, listener: Agreement
) -> Target | None:
    """What `listener` needs of a burst that begins with `payload`; None if it takes it as it is."""
    chosen = _choose(format, listener)
    keeps_frames = _takes_frames(chosen, format) and len(payload) <= listener.max_payload
    is_same = keeps_frames and chosen.layout == format.layout
    if is_same and listener.ptimes == _ANY_PTIME:
        return None
    ptime = codecs.nearest_ptime(chosen.codec, listener.ptime)
    if keeps_frames:
        lengths = {_milliseconds(format.layout, payload)}
        if len(talker.ptimes) == 1:
            # Its first packet may be short, as with comfort noise.
            lengths.add(codecs.nearest_ptime(format.codec, talker.ptime))
        if all(length in listener.ptimes or length == ptime for length in lengths):
            # Others' AMR packets grow after the first, with redundancy or when speech begins.
            is_steady = talker.extended_reports or not CODECS[format.codec].modes({})
            if is_same and is_steady:
                return None
            ptime = codecs.nearest_ptime(chosen.codec, max(lengths))
    return Target(*chosen.layout, chosen.parameters.get("mode-set"), ptime)


def _choose(sent: PayloadFormat, listener: Agreement) -> PayloadFormat:
    """The listener's best format: one that needs no decoding, is repaired, and is the talker's."""
    same = listener.sending_by_layout.get(sent.layout)
    if same and _is_repaired(same, listener) and _takes_frames(same, sent):
        return same
    return max(
        listener.sending_by_layout.values(),
        key=lambda f: (_takes_frames(f, sent), _is_repaired(f, listener), f is same),
    )


def _is_repaired(format: PayloadFormat, listener: Agreement) -> bool:
    """As far as anything is for this listener."""
    return format.payload_type in listener.rtx_sending or not listener.rtx_sending


def _takes_frames(taken: PayloadFormat, sent: PayloadFormat) -> bool:
    """Whether every frame that may come as `sent` is allowed in `taken`."""
    if taken.codec != sent.codec or "mode-set" not in taken.parameters:
        return taken.codec == sent.codec
    modes = CODECS[sent.codec].modes
    return set(modes(sent.parameters)) <= set(modes(taken.parameters))


@functools.lru_cache(maxsize=1)
def _milliseconds(layout: tuple[str, bool], payload: bytes) -> int:
    codec = CODECS[layout[0]]
    try:
        pieces = codec.framing(layout[1]).split(payload)
    except ParseError:
        return 0
    return 1000 * sum(piece.ticks for piece in pieces) // codec.format.clock_rate


class Transcoder:
    """Adds no buffer: a missing packet is concealed at once, and one that comes late is dropped."""

    def __init__(self, ssrc: int, target: Target, random: Random) -> None:
        self._ssrc, self._target, self._format = ssrc, target, target.format
        # Low enough that SRTP receivers cannot miss a wrap among the very first packets.
        self._sequence = random.getrandbits(15)
        self._timestamp = random.getrandbits(32)
        self._marker = False
        self._converter: Converter | None = None
        self._source: PayloadFormat | None = None
        self._last_sequence = self._next_timestamp = 0
        """The talker's."""
        self._last_at = 0.0

    def convert(self, packet: RtpPacket, format: PayloadFormat, now: float) -> list[bytes]:
        is_same_source = format == self._source
        is_late = wrapped(packet.sequence_number - self._last_sequence, 16) <= 0
        if self._converter and is_same_source and is_late:
            return []
        gap = wrapped(packet.timestamp - self._next_timestamp, 32)
        goes_on = is_same_source and self._converter is not None
        framing = CODECS[format.codec].framing(format.layout[1])
        payload, start = packet.payload, packet.timestamp
        try:
            if goes_on and -MAX_PTIME <= 1000 * gap / format.clock_rate < 0:
                # Frames that are sent again for redundancy.
                payload, start, gap = framing.without_start(payload, -gap), start - gap, 0
            pieces = framing.split(payload) if payload else []
        except ParseError:
            return []
        if not pieces:
            return []
        seconds = gap / format.clock_rate
        if self._converter and goes_on and 0 <= seconds <= LONGEST_CONCEALED:
            packets = self._packets(self._converter.bridge(seconds)) if gap else []
        else:
            packets = self.finish()
            if not (is_same_source and 0 <= seconds <= LONGEST_PAUSE):
                seconds = now - self._last_at
            self._timestamp += round(max(SHORTEST_PAUSE, seconds) * self._format.clock_rate)
            self._converter, self._marker = self._new_converter(format, pieces[0].ticks), True
        self._source, self._last_sequence, self._last_at = format, packet.sequence_number, now
        self._next_timestamp = start + sum(piece.ticks for piece in pieces)
        if self._converter:
            packets += self._packets(self._converter.feed(payload, pieces))
        return packets

    def finish(self) -> list[bytes]:
        """The rest of the burst."""
        converter, self._converter = self._converter, None
        return self._packets(converter.flush()) if converter else []

    def _new_converter(self, source: PayloadFormat, frame_ticks: int) -> Converter | None:
        format, ptime = self._format, self._target.ptime
        ticks = ptime * format.clock_rate // 1000
        if _takes_frames(format, source) and ticks % frame_ticks == 0:
            return Regrouper(format, ticks)
        if CODECS[source.codec].missing() or CODECS[format.codec].missing():
            return None
        return Recoder(source, format, ptime)

    def _packets(self, outputs: list[Output]) -> list[bytes]:
        packets = []
        for payload, ticks in outputs:
            if payload:
                self._sequence = (self._sequence + 1) % 2**16
                header = (self._marker, self._sequence, self._timestamp % 2**32, self._ssrc)
                packets.append(RtpPacket(self._format.payload_type, *header, payload).serialize())
                self._marker = False
            self._timestamp += ticks
        return packets
