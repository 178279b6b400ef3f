"""What a phone hears: the group's talkers and our tones, in one stream."""

from collections import deque
from collections.abc import Callable
from random import Random

import numpy as np

from ...audio import codecs, tones
from ...model import NEVER, Agreement
from ...rtp.packets import RtpPacket
from .splicer import Splicer

MAX_WAIT = 1.5
"""A tone that would have to wait longer is left out, which bounds how late speech can be."""
MAX_WAITING = 500
QUIET_AFTER_TONE = 0.12
"""Pushes the tone through a jitter buffer that plays only while packets come."""


class Ear:
    """Speech that meets a tone waits behind it, and stays that late until the next pause."""

    def __init__(
        self, ssrc: int, agreement: Agreement, send: Callable[[bytes], None], random: Random
    ) -> None:
        self.stream = Splicer(ssrc, random)
        self._send = send
        self._waiting: deque[tuple[float, RtpPacket]] = deque()
        self._tone_ends_at = -NEVER
        self._delay = 0.0
        self._format = agreement.sending[0]
        self.agree(agreement)

    @property
    def deadline(self) -> float:
        return self._waiting[0][0] if self._waiting else NEVER

    def agree(self, agreement: Agreement) -> None:
        format = agreement.sending[0]
        if format != self._format or not agreement.heard:
            self._waiting.clear()
        self._format, self._listening = format, agreement.heard
        self._ptime = codecs.nearest_ptime(format.codec, agreement.ptime)

    def hear(self, packet: RtpPacket, now: float) -> None:
        if not self._waiting and now >= self._tone_ends_at:
            self._delay = 0.0
            self._pass_on(packet, now)
        elif len(self._waiting) < MAX_WAITING:
            self._delay = max(self._delay, self._tone_ends_at - now)
            self._waiting.append((now + self._delay, packet))

    def play(self, name: str, now: float) -> None:
        interval = self._ptime / 1000
        start = self._waiting[-1][0] + interval if self._waiting else now
        if start > now + MAX_WAIT or not self._listening:
            return
        ticks = self._format.clock_rate * self._ptime // 1000
        for index, payload in enumerate(self._encode(name)):
            header = (self._format.payload_type, index == 0, index, index * ticks, self.stream.ssrc)
            self._waiting.append((start + index * interval, RtpPacket(*header, payload)))
        self._tone_ends_at = self._waiting[-1][0] + interval
        self.handle_timer(now)

    def handle_timer(self, now: float) -> None:
        while now >= self.deadline:
            packet = self._waiting.popleft()[1]
            if packet.marker and packet.ssrc == self.stream.ssrc:
                self.stream.cut()
            self._pass_on(packet, now)

    def _pass_on(self, packet: RtpPacket, now: float) -> None:
        if not packet.payload:
            self.stream.skip(packet)
        elif data := self.stream.add(packet, self._format, self._ptime, now):
            self._send(data)

    def _encode(self, name: str) -> list[bytes]:
        codec = codecs.CODECS[self._format.codec]
        encoder, length = codec.encoder(self._format), codec.rate * self._ptime // 1000
        samples = tones.tone(name, codec.rate).samples
        samples = np.pad(samples, (0, round(QUIET_AFTER_TONE * codec.rate)))
        frames = np.pad(samples, (0, -len(samples) % length)).reshape(-1, length)
        return [encoder.encode(frame) for frame in frames]
