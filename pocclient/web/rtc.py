"""The sound between the gateway and one page, over WebRTC."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator
from fractions import Fraction
from typing import Any

import av
import numpy as np
from aiortc import (
    RTCConfiguration,
    RTCIceServer,
    RTCPeerConnection,
    RTCRtpSender,
    RTCSessionDescription,
)
from aiortc.mediastreams import MediaStreamError, MediaStreamTrack

from .. import Audio, NegotiationError

RATE = 48000
FRAME = 0.02
BIT_RATE = 32000
MAX_GAP = 0.4
"""A longer gap in the page's sound is a rest between turns, not a loss."""
MAX_CANDIDATES = 16
QUIET = b"\x08"
"""An Opus packet with no content, which tells a browser that the quiet is meant (RFC 7587)."""
QUIET_EVERY = 0.4
MAX_DRIFT = 0.08


class Earpiece(MediaStreamTrack):
    """Sends frames as they come, and next to nothing between bursts.

    It gives aiortc packets, not frames: aiortc's own encoder is stereo at 96 kbit/s, and costs
    a trip to another thread for each frame.
    """

    kind = "audio"

    def __init__(self) -> None:
        super().__init__()
        self.connected = asyncio.Event()
        self._clock = asyncio.get_running_loop().time
        self._started = self._clock()
        self._position = 0
        self._packets: asyncio.Queue[av.Packet[Any]] = asyncio.Queue(50)
        self._encoder: av.AudioCodecContext | None = None

    def play(self, audio: Audio) -> None:
        if self._encoder is None or self._encoder.sample_rate != _opus_rate(audio):
            self.rest()
            self._encoder = _encoder(_opus_rate(audio))
            self._catch_up(0)
        self._catch_up(MAX_DRIFT)
        frame = av.AudioFrame.from_ndarray(audio.samples[None], format="s16", layout="mono")
        frame.sample_rate = audio.rate
        for packet in self._encoder.encode(frame):
            self._send(bytes(packet))

    def rest(self) -> None:
        """The burst is over: send what the encoder still holds of its last word."""
        if self._encoder is not None:
            for packet in self._encoder.encode(None):
                self._send(bytes(packet))
            self._encoder = None
            self._send(QUIET)

    async def recv(self) -> "av.Packet[Any]":
        self.connected.set()
        while self.readyState == "live":
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(QUIET_EVERY):
                    return await self._packets.get()
            self._catch_up(0)
            self._send(QUIET)
        raise MediaStreamError

    def _catch_up(self, allowed: float) -> None:
        """Move the timestamp over a rest, or the browser would take the next packet for late."""
        now = round((self._clock() - self._started) * RATE)
        if now - self._position > allowed * RATE:
            self._position = now

    def _send(self, payload: bytes) -> None:
        packet: av.Packet[Any] = av.Packet(payload)
        packet.pts, packet.time_base = self._position, Fraction(1, RATE)
        self._position += round(FRAME * RATE)
        if not self._packets.full():
            self._packets.put_nowait(packet)


def _opus_rate(audio: Audio) -> int:
    return audio.rate if audio.rate in (8000, 16000) else RATE


def _encoder(rate: int) -> av.AudioCodecContext:
    encoder = av.CodecContext.create("libopus", "w")
    assert isinstance(encoder, av.AudioCodecContext)
    encoder.format, encoder.layout, encoder.sample_rate = "s16", "mono", rate
    encoder.bit_rate = BIT_RATE
    encoder.options = {
        "application": "voip",
        "fec": "1",
        "packet_loss": "5",
        "compression_level": "5",
    }
    return encoder


class Peer:
    """One WebRTC connection. With no `stun` server it sends only to where the page sends from."""

    def __init__(self, stun: str | None) -> None:
        self.earpiece = Earpiece()
        self._stun = stun
        servers = [RTCIceServer(stun)] if stun else []
        self._connection = RTCPeerConnection(RTCConfiguration(iceServers=servers))
        self._transceiver = self._connection.addTransceiver(self.earpiece)
        capabilities = RTCRtpSender.getCapabilities("audio")
        assert capabilities is not None
        opus = [codec for codec in capabilities.codecs if codec.mimeType == "audio/opus"]
        self._transceiver.setCodecPreferences(opus)

    async def answer(self, offer: str) -> str:
        refusal = NegotiationError("This browser's sound cannot be used. Try a newer browser.")
        lines = offer.splitlines()
        if [line.split(" ")[0] for line in lines if line.startswith("m=")] != ["m=audio"]:
            raise refusal
        try:
            await self._connection.setRemoteDescription(
                RTCSessionDescription(self._without_needless_candidates(lines), "offer")
            )
            await self._connection.setLocalDescription()
        except Exception as error:  # aiortc's parser raises whatever a bad line leads to.
            raise refusal from error
        if self._transceiver.currentDirection != "sendrecv":
            raise refusal
        answer = self._connection.localDescription.sdp
        if "a=candidate" not in answer:
            raise NegotiationError(
                "The gateway's machine is on no network, and browsers carry no sound over "
                "loopback alone. Connect it to any network."
            )
        return answer

    async def microphone(self) -> AsyncIterator[Audio]:
        """Yield the page's sound, with silence for lost packets, until the connection ends."""
        track, expected = self._transceiver.receiver.track, None
        with contextlib.suppress(MediaStreamError):
            while True:
                frame = await track.recv()
                assert isinstance(frame, av.AudioFrame) and frame.pts is not None
                if expected is not None and 0 < frame.pts - expected <= MAX_GAP * RATE:
                    yield Audio(np.zeros(frame.pts - expected, np.int16), RATE)
                expected = frame.pts + frame.samples
                # aiortc decodes the one channel into two that are alike.
                yield Audio(frame.to_ndarray()[0, ::2].copy(), RATE)

    async def close(self) -> None:
        self.earpiece.stop()
        await self._connection.close()

    def _without_needless_candidates(self, lines: list[str]) -> str:
        """The page's own checks reveal its address, so only a gateway behind NAT needs any."""
        kept = [line for line in lines if not re.match("a=(candidate|end-of-candidates)", line)]
        public = [
            line for line in lines if re.match(r"a=candidate:(\S+ ){4}[\d.]+ \d+ typ srflx", line)
        ]
        return "\r\n".join([*kept, *(public[:MAX_CANDIDATES] if self._stun else ()), ""])
