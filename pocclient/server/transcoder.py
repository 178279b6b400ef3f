"""A talker's audio in another codec, for listeners that lack the talker's."""

from random import Random

import numpy as np

from ..audio.codecs import CODECS
from ..audio.codecs.base import Decoder
from ..audio.resample import NO_SAMPLES, Resampler, Samples
from ..errors import ParseError
from ..model import PayloadFormat
from ..rtp.outgoing import OutgoingStream
from ..rtp.packets import RtpPacket, wrapped

PTIME = 20
LONGEST_CONCEALED = 0.2


class Transcoder:
    """Adds no buffer: a missing packet is concealed at once, and one that comes late is dropped."""

    def __init__(self, ssrc: int, target: PayloadFormat, random: Random) -> None:
        codec = CODECS[target.codec]
        self._target = target
        self._encoder = codec.encoder(target)
        self._frame_length = codec.rate * PTIME // 1000
        self._resampler = Resampler(codec.rate)
        self._stream = OutgoingStream(ssrc, random)
        self._source: tuple[PayloadFormat, Decoder] | None = None
        self._partial = NO_SAMPLES
        self._sequence = self._expected_timestamp = 0

    def convert(self, packet: RtpPacket, format: PayloadFormat, now: float) -> list[bytes]:
        gap = wrapped(packet.timestamp - self._expected_timestamp, 32) / format.clock_rate
        if self._source is None or self._source[0] != format:
            self._source, gap = (format, CODECS[format.codec].decoder(format)), np.inf
        elif wrapped(packet.sequence_number - self._sequence, 16) <= 0:
            return []
        decoder = self._source[1]
        missing = NO_SAMPLES
        if gap > LONGEST_CONCEALED:
            self._stream.begin_talkspurt(now, self._target.clock_rate)
        elif count := max(0, round(gap * decoder.rate)):
            missing = decoder.conceal(count)
        try:
            samples = decoder.decode(packet.payload)
        except ParseError:
            samples = NO_SAMPLES
        self._sequence = packet.sequence_number
        self._expected_timestamp = (
            packet.timestamp + len(samples) * format.clock_rate // decoder.rate
        )
        return self._packets(self._resampler.convert(np.append(missing, samples), decoder.rate))

    def finish(self) -> list[bytes]:
        """The rest of the burst."""
        if self._source is None:
            return []
        rest = np.pad(self._resampler.flush(), (0, self._encoder.lookahead))
        rest = np.pad(rest, (0, -(len(self._partial) + len(rest)) % self._frame_length))
        packets = self._packets(rest)
        self._source = None
        self._encoder.reset()
        return packets

    def _packets(self, samples: Samples) -> list[bytes]:
        samples = np.append(self._partial, samples)
        whole = len(samples) - len(samples) % self._frame_length
        self._partial = samples[whole:]
        return [
            self._stream.packet(self._target.payload_type, self._encoder.encode(frame), PTIME)
            for frame in samples[:whole].reshape(-1, self._frame_length)
        ]
