"""Carries the holder's audio to everybody else, in a form that each can take."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from random import Random

from ..model import Address, Channel, PayloadFormat
from ..rtp.packets import RtpPacket
from ..rtp.repair.history import History
from ..rtp.repair.resender import Outlet
from ..rtp.statistics import MAX_DROPOUT, MAX_MISORDER
from .archive import Archive, Identity, Share, Spoken, Stream, identity_of
from .member import Member, SendToMany
from .transcoder import Target, Transcoder, target_for

MAX_TRANSCODERS = 8
ABSENCE = 65.0
"""How long a member who was cut off is still counted among those that a burst is said to."""
OUT_OF_REACH = 5.0
"""A member that goes after this much silence was cut off, whatever ended its call."""
MAX_ABSENT = 1000


@dataclass
class _Audience:
    """The listeners who get a stream's packets in the very same bytes."""

    addresses: dict[SendToMany, list[Address]] = field(default_factory=dict)
    members: list[Member] = field(default_factory=list)
    ringing: list[Member] = field(default_factory=list)

    def add(self, member: Member) -> None:
        if not member.in_call:
            self.ringing.append(member)
        elif member.outlet and member.address:
            self.addresses.setdefault(member.outlet, []).append(member.address)
        else:
            self.members.append(member)

    def send(self, data: bytes, now: float) -> None:
        for outlet, addresses in self.addresses.items():
            outlet(data, addresses)
        for member in self.members:
            member.send(Channel.RTP, data)
        for member in self.ringing:
            member.deliver(Channel.RTP, data, now)


class Relay:
    """One burst at a time. Call `reroute` whenever the audience may have changed."""

    def __init__(self, members: Collection[Member], random: Random) -> None:
        self.archive = Archive()
        self.burst: Spoken | None = None
        self._members = members
        self._random = random
        self._number = random.getrandbits(31)
        self._talker: Member | None = None
        self._absent: dict[Identity, tuple[Member, float]] = {}
        self._shares: dict[Member, Share] = {}
        self._routes: dict[Stream, dict[tuple[int, int], _Audience]] = {}
        self._is_stale = True

    def reroute(self) -> None:
        self._is_stale = True

    def format_of(self, talker: Member, ssrc: int) -> PayloadFormat | None:
        """Of the burst in progress, if it is from this source."""
        burst = self.burst
        return burst.format if burst and talker is self._talker and ssrc == burst.ssrc else None

    def continues(self, packet: RtpPacket, format: PayloadFormat) -> bool:
        burst = self.burst
        if burst is None or packet.ssrc != burst.ssrc:
            return False
        if format is not burst.format and format != burst.format:
            return False
        kept = burst.original.history
        # A talker who does not repair may start its numbers afresh (RFC 3550, A.1).
        back = MAX_DROPOUT if burst.gaps else MAX_MISORDER
        return -back < kept.unwrap(packet.sequence_number) - kept.highest < MAX_DROPOUT

    def begin(self, talker: Member, ssrc: int, format: PayloadFormat, now: float) -> Spoken:
        self._number = (self._number + 1) % 2**32
        original = Stream(History(format.clock_rate))
        self.burst = Spoken(self._number, talker.public_identity, ssrc, format, now, original)
        self._talker, self._shares, self._is_stale = talker, {}, True
        self.archive.add(self.burst, now)
        return self.burst

    def forward(self, burst: Spoken, data: bytes, packet: RtpPacket, now: float) -> None:
        if self._is_stale and packet.payload:
            self._choose_streams(burst, packet, now)
        self._send(burst, burst.original, data, burst.original.history.add(packet, now), now)
        for stream in burst.transcoded.values():
            if stream.transcoder and not stream.in_order:
                self._send_all(
                    burst, stream, stream.transcoder.convert(packet, burst.format, now), now
                )

    def keep(self, burst: Spoken, packet: RtpPacket, now: float) -> int:
        """Take a repaired packet, which only those who repair will get. Return its number."""
        if self._is_stale and packet.payload:
            self._choose_streams(burst, packet, now)
        number = burst.original.history.add(packet, now)
        if burst.original not in self._routes:
            self._route(burst, burst.original, number)
        return number

    def transcode_in_order(self, burst: Spoken, awaited: int | None, now: float) -> None:
        """Go on with the streams that wait for repairs, up to the first packet still `awaited`."""
        kept = burst.original.history
        end = kept.highest + 1 if awaited is None else min(awaited, kept.highest + 1)
        for stream in burst.transcoded.values():
            if stream.transcoder is None or not stream.in_order:
                continue
            for number in range(kept.lowest if stream.fed is None else stream.fed + 1, end):
                stream.fed = number
                if packet := kept.get(number):
                    converted = stream.transcoder.convert(packet, burst.format, now)
                    self._send_all(burst, stream, converted, now)

    def finish(self, now: float) -> None:
        """The burst is over."""
        if (burst := self.burst) is None:
            return
        self.transcode_in_order(burst, None, now)
        for stream in burst.transcoded.values():
            self._send_all(
                burst, stream, stream.transcoder.finish() if stream.transcoder else [], now
            )
        for member in list(self._shares):
            self._end_share(burst, member)
        burst.ended, self.burst, self._talker, self._routes = now, None, None, {}

    def listeners(self, burst: Spoken) -> Iterator[tuple[Member, Share]]:
        """Those who repair, and are here."""
        for share in burst.shares.values():
            if share.member in self._members and share.member.in_call:
                yield share.member, share

    def part_with(self, member: Member, now: float) -> None:
        """`member` has gone. If it was cut off, what is said meanwhile is kept for it."""
        self.reroute()
        member.resender.clear()
        is_lost = member.lost or now > member.heard_at + OUT_OF_REACH
        if is_lost and member.greeted and member.line is None and len(self._absent) < MAX_ABSENT:
            self._absent[identity_of(member)] = (member, min(now, member.heard_at) + ABSENCE)
        elif self.burst:
            self._drop_share(self.burst, member)

    def forget(self, member: Member) -> None:
        """`member` may have nothing of what was said so far."""
        self.reroute()
        self._absent.pop(identity_of(member), None)
        member.resender.clear()
        if self.burst:
            self._drop_share(self.burst, member)
        self.archive.forget(member)

    def _choose_streams(self, burst: Spoken, packet: RtpPacket, now: float) -> None:
        self._is_stale, self._routes = False, {}
        if self._absent:
            here = {identity_of(member) for member in self._members}
            self._absent = {k: v for k, v in self._absent.items() if v[1] > now and k not in here}
        absent = [member for member, _ in self._absent.values()]
        for member in (*self._members, *absent):
            if member is not self._talker and member.agreement.heard and member.in_audience:
                self._choose_stream(burst, member, packet)
            else:
                self._drop_share(burst, member)

    def _choose_stream(self, burst: Spoken, member: Member, packet: RtpPacket) -> None:
        assert self._talker is not None
        target = target_for(burst.format, packet.payload, self._talker.agreement, member.agreement)
        payload_type = member.payload_types[(target or burst.format).layout]
        rtx_type = member.agreement.rtx_sending.get(payload_type)
        stream = burst.original
        if target is not None:
            stream = self._transcoded(burst, self._talker, target, rtx_type is not None) or stream
        if target is not None and stream is burst.original:
            return
        # One who has come back in a new call goes on with the share that it had.
        share = self._shares.get(member) or burst.shares.get(identity_of(member))
        if share is None or share.stream is not stream or share.payload_type != payload_type:
            self._end_share(burst, member)
            kept = stream.history
            since = kept.highest + 1 if len(kept) else None
            if stream is burst.original and len(kept):
                since = max(kept.highest + 1, kept.unwrap(packet.sequence_number))
            share = Share(member, stream, payload_type, since)
        self._shares.pop(share.member, None)
        share.member, self._shares[member] = member, share
        if rtx_type is not None and member.ssrc is not None:
            rank = burst.number
            share.outlet = share.outlet or Outlet(stream.history, rtx_type, share.offset or 0, rank)
            burst.shares[identity_of(member)] = share

    def _transcoded(
        self, burst: Spoken, talker: Member, target: Target, in_order: bool
    ) -> Stream | None:
        key, transcoders = (target, in_order), talker.transcoders
        if key not in transcoders and len(transcoders) < MAX_TRANSCODERS:
            transcoders[key] = Transcoder(burst.ssrc, target, self._random)
        if key in transcoders and key not in burst.transcoded:
            kept = burst.original.history
            stream = Stream(History(target.format.clock_rate), transcoders[key], in_order)
            stream.fed = kept.highest if len(kept) else None
            burst.transcoded[key] = stream
        return burst.transcoded.get(key)

    def _route(self, burst: Spoken, stream: Stream, first: int) -> None:
        routes = self._routes[stream] = {}
        for member, share in self._shares.items():
            if share.stream is not stream:
                continue
            if share.offset is None:
                renumbers = member.encrypted or share.outlet is not None
                share.offset = (
                    member.numbering.offset_for(burst.ssrc, share.since or first)
                    if renumbers
                    else 0
                )
            if share.outlet is not None:
                share.outlet.offset = share.offset
            if member in self._members:
                routes.setdefault((share.payload_type, share.offset), _Audience()).add(member)

    def _send_all(self, burst: Spoken, stream: Stream, packets: list[bytes], now: float) -> None:
        for data in packets:
            self._send(burst, stream, data, stream.history.add(RtpPacket.parse(data), now), now)

    def _send(self, burst: Spoken, stream: Stream, data: bytes, number: int, now: float) -> None:
        if stream not in self._routes:
            self._route(burst, stream, number)
        for (payload_type, offset), audience in self._routes[stream].items():
            sequence = ((number + offset) % 2**16).to_bytes(2)
            header = bytes((data[0], data[1] & 0x80 | payload_type)) + sequence
            audience.send(header + data[4:], now)

    def _end_share(self, burst: Spoken, member: Member) -> None:
        share = self._shares.pop(member, None)
        if share and share.offset is not None and (member.encrypted or share.outlet):
            member.numbering.note_end(burst.ssrc, share.offset, share.stream.history.highest)

    def _drop_share(self, burst: Spoken, member: Member) -> None:
        if member in self._shares:
            self._end_share(burst, member)
            self._routes.clear()
            burst.shares.pop(identity_of(member), None)
