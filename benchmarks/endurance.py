"""An hour of talk on the simulated network, from a microphone whose clock is off."""

import asyncio
import gc
import statistics
import sys
from collections.abc import Iterator

import numpy as np

import pocclient
from pocclient import Audio
from pocclient.server import Policy, serve
from pocclient.testing import Network

from .rig import RATE, Onsets, Result, beeping_speech, spoken

MINUTES = 60


async def _hour(skew: float) -> tuple[float, float]:
    """Return how much the delay (ms) and the live objects (%) grew from the start to the end."""
    mouth, ear, objects = Onsets(), Onsets(), []
    clock = asyncio.get_running_loop().time
    hour = Audio(np.tile(beeping_speech(60).samples, MINUTES), RATE)
    async with (
        serve(policy=Policy(max_talk=None)) as server,
        pocclient.connect(server.address) as speaker,
        pocclient.connect(server.address) as listener,
    ):

        async def listen() -> None:
            async for burst in listener.bursts():
                async for frame in burst:
                    ear.add(frame, clock())
                gc.collect()
                # Less the onsets, which are ours and not the SDK's.
                objects.append(sys.getallocatedblocks() - len(mouth.times) - len(ear.times))

        listening = asyncio.create_task(listen())
        await speaker.press()
        async for frame in spoken(hour, mouth, skew):
            speaker.feed(frame)
        listening.cancel()
    delays = ear.delays_after(mouth)
    assert len(delays) > 0.99 * 60 * MINUTES
    growth = statistics.mean(delays[-300:]) - statistics.mean(delays[:300])
    return growth, 100 * (objects[-1] / objects[1] - 1)


def run() -> Iterator[Result]:
    runs = [Network(delay=0.01).run(_hour(skew), time_limit=4000) for skew in (200e-6, -200e-6)]
    # Untreated, the delay would grow by 720 ms.
    yield Result("An hour at ±200 ppm: growth in delay", max(r[0] for r in runs), "ms", 10)
    yield Result("An hour at ±200 ppm: growth in memory", max(r[1] for r in runs), "%", 1)
