"""The media end of a plain phone, scripted, on the simulated network."""

import asyncio
import contextlib
import re
import struct

import numpy as np

from pocclient import Audio
from pocclient.audio.codecs import CODECS
from pocclient.net.udp import UdpSocket
from pocclient.rtp import packets

from .sound import frames

PCMU = CODECS["pcmu"].format
KEYS, COMFORT_NOISE = 96, 13
AUDIO = "m=audio {port} RTP/AVP 0 96\r\na=rtpmap:96 telephone-event/8000\r\na=rtcp-mux\r\n"


class ScriptedPhone:
    """With a floor section in its SDP it is another maker's handset instead."""

    def __init__(self, leg, socket):
        self.leg, self.socket = leg, socket
        self.ssrc, self.sequence, self.timestamp = 0x1111, 65500, 2**32 - 1000
        self.heard, self.control = [], []
        socket.on_datagram = self._take

    def offer(self, sections=AUDIO):
        head = "v=0\r\no=x 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
        self.answer = self.leg.answer(head + sections.format(port=self.socket.address[1]))
        self._server = ("127.0.0.1", int(re.search(r"m=audio ([1-9]\d*)", self.answer)[1]))

    def send(self, data):
        self.socket.send(data, self._server)

    def packet(self, payload_type, payload, marker=False):
        self.sequence += 1
        numbers = (self.sequence % 2**16, self.timestamp % 2**32, self.ssrc)
        return packets.RtpPacket(payload_type, marker, *numbers, payload).serialize()

    def key_packets(self, key):
        """60 ms of it, with the end sent three times."""
        event = "0123456789*#".index(key)
        stages = [(0, 160), (0, 320), *[(0x80, 480)] * 3]
        made = [
            self.packet(KEYS, struct.pack("!BBH", event, end | 10, length), length == 160)
            for end, length in stages
        ]
        self.timestamp += 480
        return made

    async def press(self, key):
        for data in self.key_packets(key):
            self.send(data)
            await asyncio.sleep(0.012)

    async def speak(self, audio):
        encoder = CODECS["pcmu"].encoder(PCMU)
        for frame in frames(audio.resample(8000)):
            self.send(self.packet(0, encoder.encode(frame.samples)))
            self.timestamp += len(frame)
            await asyncio.sleep(frame.duration)

    async def listen(self, seconds=1):
        """The PCMU that has come since the last call, and comes in `seconds` more."""
        await asyncio.sleep(seconds)
        taken, self.heard = self.heard, []
        decoder = CODECS["pcmu"].decoder(PCMU)
        parts = [np.zeros(0, np.int16), *(decoder.decode(packet.payload) for packet in taken)]
        return Audio(np.concatenate(parts), 8000)

    def _take(self, data, source):
        packet = packets.parse(data)
        (self.heard if isinstance(packet, packets.RtpPacket) else self.control).append(packet)


@contextlib.asynccontextmanager
async def phone_in(server, sections=AUDIO, user="sip:phone@example.org"):
    async with server.leg(user, "Phone") as leg:
        with contextlib.closing(await UdpSocket.bind("127.0.0.1")) as socket:
            phone = ScriptedPhone(leg, socket)
            phone.offer(sections)
            yield phone
