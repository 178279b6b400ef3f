"""Speech kept for a callee whose answer was promised to the caller (RFC 4964)."""

import asyncio
import contextlib
from collections import deque
from dataclasses import replace

from ... import tbcp
from ...model import Agreement, Channel, PayloadFormat
from ...net import environment
from ...rtp.packets import RtpPacket
from ...server.leg import MemberLeg
from ...server.transcoder import Target, Transcoder, target_for

MAX_PACKETS = 4000
LONGEST_PAUSE = 0.2
"""Longer ones are cut to this, which is how the callee catches up."""
ARRIVAL_SECONDS = 1.0
"""How long to wait for its first packet, which shows the way through its NAT."""
_GLANCE = 0.02


class Keeper:
    """Makes the callee a member before it has answered, and holds back what it is sent.

    What it takes is not known yet, so the group is told that it takes the caller's formats.
    """

    def __init__(self, leg: MemberLeg, caller: Agreement) -> None:
        self.has_speech = False
        self._leg, self._member, self._send = leg, leg.member, leg.member.send
        self._now = asyncio.get_running_loop().time
        self._kept: deque[tuple[float, Channel, bytes]] = deque(maxlen=MAX_PACKETS)
        self._has_answered = False
        self._caller = caller
        self._formats = caller.receiving
        self._stand_in = Agreement(tuple(self._formats.values()), {})
        self._transcoders: dict[tuple[int, Target], Transcoder] = {}
        self._last_converted: dict[int, int] = {}
        self._member.agree(self._stand_in)
        self._member.send = self._keep
        leg.move(leg.group)

    def answered(self) -> None:
        """Call this as soon as the leg has the answer, and then `hand_over`."""
        self._has_answered, self._agreed = True, self._member.agreement
        # Nothing is repaired meanwhile, since a repair would overtake what is kept.
        self._stand_in = replace(
            self._agreed,
            sending=self._stand_in.sending,
            ptimes=self._stand_in.ptimes,
            max_payload=self._stand_in.max_payload,
            rtx_sending={},
        )
        self._member.agree(self._stand_in)

    async def hand_over(self) -> None:
        """Play it all at the pace of speech, until the callee has caught up between bursts."""
        member, core = self._member, self._leg.group.core
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(ARRIVAL_SECONDS):
                while self._kept and member.ssrc is None:
                    await asyncio.sleep(_GLANCE)
        due, previous = self._now(), None
        while member in core.members and (self._kept or self._is_listening()):
            if not self._kept:
                await asyncio.sleep(_GLANCE)
                continue
            at, channel, data = self._kept.popleft()
            due += min(LONGEST_PAUSE, at - (previous or at))
            previous = at
            await asyncio.sleep(due - self._now())
            self._play(channel, data, at)
        self._flush()
        for ssrc, last in self._last_converted.items():
            member.numbering.note_end(ssrc, 0, last)  # The relay's numbers go on from ours.
        member.send, self.has_speech = self._send, False
        if member.agreement is self._stand_in:
            member.agree(self._agreed)

    def _is_listening(self) -> bool:
        turn = self._leg.group.core.arbiter.turn
        return turn is not None and turn.member is not self._member

    def _keep(self, channel: Channel, data: bytes) -> None:
        if channel is not Channel.RTCP:
            self.has_speech |= channel is Channel.RTP
            self._kept.append((self._now(), channel, data))
        elif self._has_answered:
            self._send(channel, data)

    def _play(self, channel: Channel, data: bytes, at: float) -> None:
        if channel is not Channel.RTP:
            if any(isinstance(message, tbcp.Idle) for message in tbcp.decode(data)):
                self._flush()
            self._send(channel, data)
            return
        packet = RtpPacket.parse(data)
        format = self._formats.get(packet.payload_type)
        if format is None or not self._agreed.heard:
            return
        target = target_for(format, packet.payload, self._caller, self._agreed)
        if target is None:
            self._send_as(format, data)
            return
        if (key := (packet.ssrc, target)) not in self._transcoders:
            random = environment.current.get().random
            self._transcoders[key] = Transcoder(packet.ssrc, target, random)
        self._send_converted(target, self._transcoders[key].convert(packet, format, at))

    def _flush(self) -> None:
        for (_, target), transcoder in self._transcoders.items():
            self._send_converted(target, transcoder.finish())

    def _send_converted(self, target: Target, packets: list[bytes]) -> None:
        for data in packets:
            self._send_as(target.format, data)
            packet = RtpPacket.parse(data)
            self._last_converted[packet.ssrc] = packet.sequence_number

    def _send_as(self, format: PayloadFormat, data: bytes) -> None:
        payload_type = self._agreed.sending_by_layout[format.layout].payload_type
        self._send(Channel.RTP, bytes((data[0], data[1] & 0x80 | payload_type)) + data[2:])
