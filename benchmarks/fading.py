"""A talker, a server and a listener on the simulated network, with one of their hops failing."""

import asyncio
import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Literal

import pocclient
from pocclient import Audio, Burst
from pocclient.capture import Datagram
from pocclient.testing import Network

Hop = Literal["talker", "listener"]
Trace = Callable[[float], bool]
"""Whether a packet sent this many seconds after the press is lost."""

_OPUS = 111
_UDP_AND_IP = 28
_HOSTS: dict[str, str] = {"server": "192.0.2.1", "talker": "192.0.2.2", "listener": "192.0.2.3"}


def holes(*spans: tuple[float, float]) -> Trace:
    return lambda at: any(start <= at < end for start, end in spans)


def fades(seed: int) -> Trace:
    """Fades of 60 to 260 ms, about every 1.4 s: 11% of the time."""
    random, spans, end = Random(seed), [], 0.3
    while end < 60:
        start = end + random.expovariate(1 / 1.24)
        spans.append((start, end := start + random.uniform(0.06, 0.26)))
    return holes(*spans)


def random_loss(share: float, seed: int) -> Trace:
    random = Random(seed)
    return lambda at: at > 0.3 and random.random() < share


@dataclass
class Call:
    """What the listener got."""

    frames: list[Audio] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    """When each frame was played, in seconds after the talker's first sample."""
    bursts: list[Burst] = field(default_factory=list)
    recordings: list[Audio] = field(default_factory=list)
    audio_bytes: int = 0
    other_bytes: int = 0
    error: pocclient.PocError | None = None

    @property
    def overhead(self) -> float:
        """All but first sendings of audio, in per cent of those."""
        return 100 * self.other_bytes / self.audio_bytes

    @property
    def played(self) -> Audio:
        return Audio.join(self.frames)

    @property
    def recording(self) -> Audio:
        return Audio.join(self.recordings)


def call(speech: Audio, trace: Trace, hop: Hop, *, repair: bool = True, seed: int = 1) -> Call:
    """Each hop takes 40 to 60 ms, and `trace` spoils both directions of one."""
    network = Network(seed=seed, delay=0.04, jitter=0.02)
    return network.run(_call(network, speech, trace, hop, repair))


async def _call(network: Network, speech: Audio, trace: Trace, hop: Hop, repair: bool) -> Call:
    now, result = asyncio.get_running_loop().time, Call()
    async with contextlib.AsyncExitStack() as stack:
        with network.host(_HOSTS["server"]):
            server = await stack.enter_async_context(pocclient.server.serve(_HOSTS["server"]))
        sessions = {}
        for name in ("talker", "listener"):
            with network.host(_HOSTS[name]):
                joining = pocclient.connect(server.address, name=name, repair=repair)
                sessions[name] = await stack.enter_async_context(joining)
        await asyncio.sleep(5)
        pressed, began = now(), math.inf

        def spoil(datagram: Datagram) -> float:
            nonlocal began
            if datagram.data[1] & 0x7F == _OPUS:
                began = min(began, now())
                result.audio_bytes += len(datagram.data) + _UDP_AND_IP
            elif now() < pressed + speech.duration + 1:
                result.other_bytes += len(datagram.data) + _UDP_AND_IP
            on_hop = _HOSTS[hop] in (datagram.source[0], datagram.destination[0])
            return math.inf if on_hop and trace(now() - pressed) else 0.0

        async def listen() -> None:
            async for burst in sessions["listener"].bursts():
                result.bursts.append(burst)
                async for frame in burst:
                    result.frames.append(frame)
                    result.times.append(now() - began)

        network.intercept = spoil
        listening = asyncio.create_task(listen())
        try:
            await sessions["talker"].say(speech)
        except pocclient.PocError as error:
            result.error = error
        await asyncio.sleep(10)
        listening.cancel()
        result.recordings = [await burst.audio() for burst in result.bursts]
    return result
