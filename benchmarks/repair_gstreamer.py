"""GStreamer on a fading link, with FEC or with its own retransmission, to set beside our repair.

It gets the best of our layout: the fading hop is repaired by itself, with that hop's short round
trip, and the other hop only adds its delay.
"""

import asyncio
import contextlib
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

import numpy as np

from pocclient import Audio
from pocclient.audio.codecs.opus import OPUS
from pocclient.rtp.outgoing import OutgoingStream

from .rig import FRAME, RATE, free_port, hearing, started

RTPBIN = ("/usr/bin/python3", str(Path(__file__).parent.parent / "tools" / "rtpbin.py"))
HOST = "127.0.0.1"
HOP = (0.040, 0.060)
EXPECTED_LOSS = 0.15
LEAD_IN = 1.0
"""Silence first, in which rtpbin's two ends get to know each other."""

IsLost = Callable[[float], bool]
"""Whether a packet sent this many seconds into the speech is lost, in either direction."""


@dataclass(frozen=True)
class Setup:
    """With FEC, or else with retransmission. `latency` is its jitter buffer, in milliseconds."""

    fec: bool
    latency: int

    def __str__(self) -> str:
        return f"GStreamer with {'FEC' if self.fec else 'rtpbin'}"


SETUPS = (Setup(True, 80), Setup(False, 200), Setup(False, 600))


@dataclass
class Heard:
    """What one setup played."""

    began: float = 0.0
    pieces: list[tuple[float, Audio]] = field(default_factory=list)

    def add(self, audio: Audio) -> None:
        self.pieces.append((time.monotonic(), audio))

    @property
    def audio(self) -> Audio:
        """From where the speech begins."""
        whole = Audio.join(audio for _, audio in self.pieces)
        return Audio(whole.samples[round(LEAD_IN * RATE) :], RATE)

    @property
    def delay(self) -> float:
        """Mouth to ear, in seconds. It never catches up, so this is also how late it ends."""
        starts = np.cumsum([0, *(audio.duration for _, audio in self.pieces[:-1])])
        # In the lead-in, where nothing is lost and the count of samples can be trusted.
        offsets = ([at for at, _ in self.pieces] - starts)[starts < LEAD_IN]
        return float(np.median(offsets)) - self.began


def play(speech: Audio, is_lost: IsLost, setups: Sequence[Setup] = SETUPS) -> dict[Setup, Heard]:
    """Send `speech` through all of `setups` at once, in real time."""
    heard = {setup: Heard() for setup in setups}
    asyncio.run(_play(speech, is_lost, heard))
    return heard


async def _play(speech: Audio, is_lost: IsLost, heard: dict[Setup, Heard]) -> None:
    streams = {fec: _encoded(speech, fec) for fec in (False, True)}
    with contextlib.ExitStack() as stack:
        link = _Link(stack, is_lost)
        entries = {
            setup: (_with_fec if setup.fec else _with_rtpbin)(stack, link, setup.latency, ear)
            for setup, ear in heard.items()
        }
        await asyncio.sleep(2)
        link.began = began = time.monotonic()
        for number in range(len(streams[False])):
            # The other hop's delay is constant here, so that its jitter costs GStreamer nothing.
            await asyncio.sleep(began + (number + 1) * FRAME / RATE + HOP[0] - time.monotonic())
            for setup, port in entries.items():
                link.socket.sendto(streams[setup.fec][number], (HOST, port))
        await asyncio.sleep(1 + max(setup.latency for setup in heard) / 1000)
    for ear in heard.values():
        ear.began = began


def _encoded(speech: Audio, fec: bool) -> list[bytes]:
    encoder, stream = OPUS.encoder(OPUS.format), OutgoingStream(7, Random(1))
    encoder.expect_loss(EXPECTED_LOSS if fec else 0)
    stream.begin_talkspurt(0, RATE)
    samples = np.pad(speech.resample(RATE).samples, (round(LEAD_IN * RATE), FRAME))
    frames = samples[: len(samples) // FRAME * FRAME].reshape(-1, FRAME)
    return [stream.packet(OPUS.format.payload_type, encoder.encode(f), 20) for f in frames]


class _Link:
    """The fading hop."""

    def __init__(self, stack: contextlib.ExitStack, is_lost: IsLost) -> None:
        self.began = float("inf")
        self.socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._stack, self._is_lost, self._random = stack, is_lost, Random(1)

    def towards(self, port: int) -> int:
        """Return a port from which packets cross the hop to `port`."""
        loop = asyncio.get_running_loop()
        entry = self._stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        entry.bind((HOST, 0))

        def cross() -> None:
            data, at = entry.recv(2048), time.monotonic() - self.began - LEAD_IN
            if at < 0 or not self._is_lost(at):
                loop.call_later(self._random.uniform(*HOP), deliver, data)

        def deliver(data: bytes) -> None:
            with contextlib.suppress(OSError):
                entry.sendto(data, (HOST, port))

        loop.add_reader(entry, cross)
        self._stack.callback(loop.remove_reader, entry)
        return int(entry.getsockname()[1])


def _with_fec(stack: contextlib.ExitStack, link: _Link, latency: int, ear: Heard) -> int:
    port = free_port()
    pipeline = (
        f"udpsrc address={HOST} port={port} "
        "! application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=111 "
        f"! rtpjitterbuffer latency={latency} do-lost=true ! rtpopusdepay "
        "! opusdec plc=true use-inband-fec=true ! audio/x-raw,channels=1,rate=48000 "
        "! fdsink sync=true processing-deadline=0"
    )
    stack.enter_context(_playing(ear, "gst-launch-1.0", "-q", *pipeline.split()))
    return link.towards(port)


def _with_rtpbin(stack: contextlib.ExitStack, link: _Link, latency: int, ear: Heard) -> int:
    entry, feedback, audio, reports = (free_port() for _ in range(4))
    unread = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    unread.bind((HOST, 0))
    onward = (link.towards(audio), link.towards(reports))
    back = (unread.getsockname()[1], link.towards(feedback))
    stack.enter_context(started(*RTPBIN, "send", entry, feedback, *onward))
    stack.enter_context(_playing(ear, *RTPBIN, "receive", audio, reports, *back, latency))
    return entry


@contextlib.contextmanager
def _playing(ear: Heard, *command: object) -> Iterator[subprocess.Popen[bytes]]:
    with started(*command) as process, hearing(process, ear.add):
        yield process
