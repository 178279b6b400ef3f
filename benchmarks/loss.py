"""What is heard on a bad path, beside GStreamer. Both get the same packets at the same moments."""

import asyncio
import contextlib
import socket
import statistics
import time
from collections.abc import Iterator
from random import Random

import numpy as np

import pocclient
from pocclient import Audio, tbcp
from pocclient.audio.codecs.opus import OPUS
from pocclient.rtp.outgoing import OutgoingStream
from pocclient.testing import ScriptedPeer

from .hearing import delays, intelligibility
from .rig import FRAME, RATE, Result, free_port, hearing, sentences, started

JITTER = 0.040
LATENCIES = (20, 40, 60, 80)
PAUSE = Audio(np.zeros(RATE * 4 // 10, np.int16), RATE)
SCRIPT = [sentence.resample(RATE) for sentence in sentences()]
SIGNAL = Audio.join(part for sentence in SCRIPT for part in (sentence, PAUSE))


class Ear:
    """The sound that came out of a receiver, and when."""

    def __init__(self) -> None:
        self._pieces: list[tuple[float, Audio]] = []

    def add(self, audio: Audio) -> None:
        self._pieces.append((time.monotonic(), audio))

    def judge(self, began: float) -> tuple[float, float]:
        """Return the STOI, and the mean mouth-to-ear delay in ms."""
        frames, times = [a for _, a in self._pieces], [at - began for at, _ in self._pieces]
        delay = statistics.mean(delays(SIGNAL, frames, times))
        return intelligibility(SIGNAL, Audio.join(frames)), 1000 * delay


def encoded(loss: float) -> list[bytes]:
    """Our packets, as sent once the listeners have reported this loss."""
    encoder, stream = OPUS.encoder(OPUS.format), OutgoingStream(7, Random(1))
    encoder.expect_loss(loss)
    stream.begin_talkspurt(0, RATE)
    frames = SIGNAL.samples[: len(SIGNAL) // FRAME * FRAME].reshape(-1, FRAME)
    return [stream.packet(111, encoder.encode(frame), 20) for frame in frames]


def trace(loss: float, seed: int = 1) -> list[tuple[float, bytes]]:
    random = Random(seed)
    timed = [(0.02 * n + JITTER * random.random(), p) for n, p in enumerate(encoded(loss), 1)]
    return sorted(item for item in timed if random.random() >= loss)


@contextlib.contextmanager
def _gstreamer(latency: int, fec: bool) -> Iterator[tuple[int, Ear]]:
    port, ear = free_port(), Ear()
    pipeline = (
        f"udpsrc address=127.0.0.1 port={port} "
        "! application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=111 "
        f"! rtpjitterbuffer latency={latency} do-lost=true ! rtpopusdepay "
        f"! opusdec plc=true use-inband-fec={fec} ! audio/x-raw,channels=1,rate=48000 "
        "! fdsink sync=true processing-deadline=0"
    )
    with started("gst-launch-1.0", "-q", *pipeline.split()) as process, hearing(process, ear.add):
        yield port, ear


async def _replay(loss: float, ports: list[int], ear: Ear) -> float:
    packets = trace(loss)
    async with ScriptedPeer() as peer, pocclient.connect(peer.address) as session:

        async def listen() -> None:
            async for frame in await anext(session.bursts()):
                ear.add(frame)

        listening = asyncio.create_task(listen())
        await asyncio.sleep(2)
        began = time.monotonic()
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for arrival, packet in packets:
                await asyncio.sleep(began + arrival - time.monotonic())
                peer.send(packet)
                for port in ports:
                    sender.sendto(packet, ("127.0.0.1", port))
        peer.send(tbcp.Idle(peer.ssrc))
        await listening
    return began


def run() -> Iterator[Result]:
    for loss in (0.05, 0.15):
        ours = Ear()
        with contextlib.ExitStack() as stack:
            peers = {
                (latency, fec): stack.enter_context(_gstreamer(latency, fec))
                for latency in LATENCIES
                for fec in (False, True)
            }
            began = asyncio.run(_replay(loss, [port for port, _ in peers.values()], ours))
        score, delay = ours.judge(began)
        verdicts = {setting: ear.judge(began) for setting, (_, ear) in peers.items()}
        path = f"at {loss:.0%} loss and 40 ms jitter"
        for fec, name in ((False, "GStreamer"), (True, "GStreamer with FEC")):
            # Its smallest buffer that gives it at least our delay.
            ranked = [verdicts[latency, fec] for latency in LATENCIES]
            theirs = next((verdict for verdict in ranked if verdict[1] >= delay), ranked[-1])
            goals = (None, None) if fec else theirs
            yield Result(f"STOI {path}", score, "", goals[0], (name, theirs[0]), at_least=True)
            yield Result(f"Mean delay {path}", delay, "ms", goals[1], (name, theirs[1]))
    for loss, path in ((0, "clean"), (0.15, "lossy")):
        size = statistics.mean(len(packet) - 12 for packet in encoded(loss))
        yield Result(f"Opus payload on a {path} path", size * 8 * 50 / 1000, "kbit/s", 32)
