"""Mouth to ear and CPU without sound devices, beside two aiortc peer connections."""

import asyncio
import os
import time
from collections.abc import Iterator
from fractions import Fraction
from unittest import mock

import av
from aiortc import MediaStreamTrack, RTCConfiguration, RTCPeerConnection

import pocclient
from pocclient import Audio

from .rig import RATE, CpuMeter, Onsets, Result, beeping_speech, in_turns, server, spoken

SIGNAL = beeping_speech(10)
LIMIT = 26.5
"""A packet of 20 ms must be spoken before it can go, and Opus looks 6.5 ms ahead."""


async def _ours(address: str) -> tuple[float, float]:
    mouth, ear = Onsets(), Onsets()
    async with pocclient.connect(address) as speaker, pocclient.connect(address) as listener:

        async def listen() -> None:
            async for frame in await anext(listener.bursts()):
                ear.add(frame, time.monotonic())

        listening = asyncio.create_task(listen())
        await speaker.press()
        cpu = CpuMeter([os.getpid()])
        async for frame in spoken(SIGNAL, mouth):
            speaker.feed(frame)
        used = cpu.percent()
        speaker.release()
        await listening
    return ear.median_delay_after(mouth), used


class _Microphone(MediaStreamTrack):
    kind = "audio"

    def __init__(self, mouth: Onsets) -> None:
        super().__init__()
        self._frames = spoken(Audio.join([SIGNAL, SIGNAL]), mouth)
        self._position = 0

    async def recv(self) -> av.AudioFrame:
        samples = (await anext(self._frames)).samples
        frame = av.AudioFrame.from_ndarray(samples[None], format="s16", layout="mono")
        frame.sample_rate, frame.pts, frame.time_base = RATE, self._position, Fraction(1, RATE)
        self._position += len(samples)
        return frame


async def _aiortc() -> tuple[float, float]:
    mouth, ear = Onsets(), Onsets()
    sender, receiver = (RTCPeerConnection(RTCConfiguration(iceServers=[])) for _ in range(2))
    sender.addTrack(_Microphone(mouth))
    await sender.setLocalDescription(await sender.createOffer())
    await receiver.setRemoteDescription(sender.localDescription)
    await receiver.setLocalDescription(await receiver.createAnswer())
    await sender.setRemoteDescription(receiver.localDescription)
    track = receiver.getReceivers()[0].track
    await track.recv()
    cpu, end = CpuMeter([os.getpid()]), time.monotonic() + SIGNAL.duration
    while time.monotonic() < end:
        frame = await track.recv()
        assert isinstance(frame, av.AudioFrame)
        ear.add(Audio(frame.to_ndarray()[0, ::2], RATE), time.monotonic())
    used = cpu.percent()
    await asyncio.gather(sender.close(), receiver.close())
    return ear.median_delay_after(mouth), used


def run() -> Iterator[Result]:
    # ICE would otherwise pick the machine's outside addresses.
    loopback_only = mock.patch("aioice.ice.get_host_addresses", return_value=["127.0.0.1"])
    with loopback_only, server() as (address, _):
        (delay, cpu), (peer_delay, peer_cpu) = in_turns(
            lambda: asyncio.run(_ours(address)), lambda: asyncio.run(_aiortc())
        )
    yield Result("Mouth to ear, no devices", delay, "ms", 1.3 * LIMIT, ("the limit", LIMIT))
    yield Result("Mouth to ear, no devices", delay, "ms", peer=("aiortc", peer_delay))
    measure = "CPU of talker and listener, no devices"
    yield Result(measure, cpu, "%", 0.6 * peer_cpu, ("aiortc", peer_cpu))
