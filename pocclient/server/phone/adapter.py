"""Stands between a phone's leg and its group. Pure: datagrams and `now` in, datagrams out."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from random import Random

from ... import tbcp
from ...errors import ParseError
from ...model import NEVER, Agreement, Channel, FloorTerms, Talker
from ...rtp import packets
from ...rtp.packets import Control, RtpPacket
from ...rtp.statistics import SourceStatistics
from ..ratelimit import RateLimit
from .ear import Ear
from .keys import KeyReader, key_in_info
from .splicer import Splicer

PRESS, RELEASE = "*", "#"
ANSWER_WAIT = 4.0
LONGEST_TURN = 60.0
"""In a group without a talk limit. A phone never stops sending, and its `#` can be lost."""
TERMS = FloorTerms(queuing=False, max_priority=tbcp.Priority.NORMAL, timestamps=False)
"""No queue: a phone has no button to hold, so a grant that came later could find it put down."""


class Keying(Enum):
    OFF = auto()
    ASKING = auto()
    ON = auto()


class Phone:
    """`*` asks for the floor, and `#` gives it back. Call `handle_timer` at `deadline`.

    The group knows the phone by `ssrc`, and the phone knows the group by one other SSRC, however
    the sources on either side come and go.
    """

    def __init__(
        self,
        agreement: Agreement,
        ssrcs: tuple[int, int],
        *,
        to_phone: Callable[[Channel, bytes], None],
        to_group: Callable[[Channel, bytes], None],
        ntp_time: Callable[[float], int],
        random: Random,
    ) -> None:
        self.ssrc = ssrcs[0]
        self._agreement = agreement
        self._to_phone, self._to_group, self._ntp_time = to_phone, to_group, ntp_time
        self._mouth = Splicer(self.ssrc, random)
        self._ear = Ear(ssrcs[1], agreement, lambda data: to_phone(Channel.RTP, data), random)
        self._keys = KeyReader()
        self._statistics = SourceStatistics()
        self._reports = RateLimit(2, 4)
        self._keying = Keying.OFF
        self._give_up_at = NEVER

    @property
    def deadline(self) -> float:
        return min(self._give_up_at, self._ear.deadline)

    @property
    def agreement(self) -> Agreement:
        """As the group is to see it. One codec only, since phones cope badly with a change."""
        own = self._agreement
        return replace(own, sending=own.sending[:1], floor=TERMS, rtx_sending={}, rtx_receiving={})

    def agree(self, agreement: Agreement) -> None:
        self._agreement = agreement
        self._ear.agree(agreement)
        if not agreement.heard:
            # On hold, when what the phone sends is at best music.
            self.unkey()

    def from_phone(self, datagram: bytes, now: float) -> None:
        try:
            packet = packets.parse(datagram)
        except ParseError:
            return
        if isinstance(packet, RtpPacket):
            self._take_rtp(packet, now)
        else:
            self._take_report(packet, now)

    def take_info(self, body: bytes, now: float) -> None:
        self._take_key(key_in_info(body), now)

    def from_group(self, channel: Channel, datagram: bytes, now: float) -> None:
        if channel is Channel.RTCP:
            return
        packet = packets.parse(datagram)
        if isinstance(packet, RtpPacket):
            self._ear.hear(packet, now)
        else:
            for message in packet.messages:
                self._take_message(message, now)

    def handle_timer(self, now: float) -> None:
        if now >= self._give_up_at:
            self._end("revoked" if self._keying is Keying.ON else "denied", now)
        self._ear.handle_timer(now)

    def unkey(self) -> None:
        if self._keying is not Keying.OFF:
            self._keying, self._give_up_at = Keying.OFF, NEVER
            self._tell(tbcp.Release(self.ssrc))

    def _take_rtp(self, packet: RtpPacket, now: float) -> None:
        agreement = self._agreement
        format = agreement.receiving.get(packet.payload_type)
        self._statistics.add(packet, (format or agreement.sending[0]).clock_rate, now)
        if format is None or not packet.payload:
            self._mouth.skip(packet)
            if packet.payload_type in agreement.key_types:
                self._take_key(self._keys.read(packet), now)
            return
        is_keyed = self._keying is Keying.ON
        if is_keyed and (data := self._mouth.add(packet, format, agreement.ptime, now)):
            self._to_group(Channel.RTP, data)

    def _take_report(self, report: Control, now: float) -> None:
        if self._statistics.ssrc in report.left and self._keying is not Keying.OFF:
            self._end("revoked", now)
        if report.sender is None or report.left or not self._reports.allow(now):
            return
        if report.sender_info:
            ntp_time = report.sender_info.ntp_timestamp
            self._statistics.note_sender_report(report.sender, ntp_time, now)
        stream, block = self._ear.stream, self._statistics.report(now)
        answer = packets.build_report(
            stream.ssrc,
            [Talker("sip:server@pocclient.invalid", ssrc=stream.ssrc)],
            sender_info=stream.sender_info(now, self._ntp_time(now)),
            blocks=[block] if block else [],
        )
        self._to_phone(Channel.RTCP, answer)
        self._pass_on_report(report)

    def _pass_on_report(self, report: Control) -> None:
        """The talker needs to know of the loss, and the operator of the round trip too."""
        stream, blocks, echo = self._ear.stream, [], None
        about_us = next((block for block in report.blocks if block.ssrc == stream.ssrc), None)
        if about_us and stream.source is not None:
            blocks = [replace(about_us, ssrc=stream.source, lsr=0, dlsr=0)]
            echo = (stream.ssrc, (about_us.lsr + about_us.dlsr) % 2**32) if about_us.lsr else None
        self._to_group(Channel.RTCP, packets.build_report(self.ssrc, [], blocks=blocks, echo=echo))

    def _take_key(self, key: str | None, now: float) -> None:
        if key == PRESS and self._keying is Keying.OFF and self._agreement.heard:
            self._keying, self._give_up_at = Keying.ASKING, now + ANSWER_WAIT
            self._tell(tbcp.Request(self.ssrc))
        elif key == RELEASE and self._keying is not Keying.OFF:
            self._end("end of burst", now)

    def _take_message(self, message: tbcp.Message, now: float) -> None:
        match message, self._keying:
            case tbcp.Granted(stop_talking=limit), Keying.ASKING:
                self._keying = Keying.ON
                self._give_up_at = now + (
                    LONGEST_TURN if limit in (None, tbcp.UNLIMITED) else NEVER
                )
                self._mouth.cut()
                self._ear.play("go-ahead", now)
            case tbcp.Granted(), Keying.OFF:
                # A dispatcher asked for it. Only the phone's own key opens its microphone.
                self._tell(tbcp.Release(self.ssrc))
            case tbcp.Deny(), Keying.ASKING:
                self._end("denied", now)
            case tbcp.Revoke() | tbcp.Idle() | tbcp.Taken(), Keying.ON:
                self._end("revoked", now)

    def _end(self, tone: str, now: float) -> None:
        self.unkey()
        self._ear.play(tone, now)

    def _tell(self, message: tbcp.Message) -> None:
        self._to_group(Channel.TBCP, tbcp.encode(message))
