"""Carries the holder's audio to everybody else, in a form that each can take."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from random import Random

from ..audio.codecs import CODECS
from ..model import Channel, PayloadFormat
from ..rtp.packets import RtpPacket
from .member import Member
from .transcoder import Transcoder

MAX_TRANSCODERS = 8


@dataclass
class Relay:
    members: Collection[Member]
    random: Random
    _layout: tuple[str, bool] | None = None

    def forward(
        self, talker: Member, data: bytes, packet: RtpPacket, format: PayloadFormat, now: float
    ) -> None:
        layout = self._layout = format.layout
        converted: dict[Transcoder, list[bytes]] = {}
        for member in self._audience(talker):
            payload_type = member.payload_types.get(layout)
            if payload_type == packet.payload_type and member.line is None:
                member.send(Channel.RTP, data)
            elif payload_type is not None:
                _deliver(member, [data], payload_type, now)
            elif not CODECS[format.codec].missing() and (
                transcoder := self._transcoder(talker, member, packet.ssrc)
            ):
                if transcoder not in converted:
                    converted[transcoder] = transcoder.convert(packet, format, now)
                _deliver(
                    member, converted[transcoder], member.agreement.sending[0].payload_type, now
                )

    def finish(self, talker: Member, now: float) -> None:
        """The burst is over."""
        rest = {key: transcoder.finish() for key, transcoder in talker.transcoders.items()}
        for member in self._audience(talker) if rest else ():
            wanted = member.agreement.sending[0]
            if self._layout not in member.payload_types:
                _deliver(member, rest.get(_key(wanted), []), wanted.payload_type, now)

    def _audience(self, talker: Member) -> list[Member]:
        return [
            member
            for member in self.members
            if member is not talker and member.agreement.heard and member.in_audience
        ]

    def _transcoder(self, talker: Member, listener: Member, ssrc: int) -> Transcoder | None:
        target = listener.agreement.sending[0]
        transcoders = talker.transcoders
        if _key(target) not in transcoders and len(transcoders) < MAX_TRANSCODERS:
            transcoders[_key(target)] = Transcoder(ssrc, target, self.random)
        return transcoders.get(_key(target))


def _key(format: PayloadFormat) -> tuple[object, ...]:
    return format.layout, format.parameters.get("mode-set")


def _deliver(member: Member, packets: Iterable[bytes], payload_type: int, now: float) -> None:
    for data in packets:
        data = bytes((data[0], data[1] & 0x80 | payload_type)) + data[2:]
        member.deliver(Channel.RTP, data, now)
