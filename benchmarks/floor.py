"""From the press to the grant, and what the wait costs in speech."""

import asyncio
import statistics
from collections.abc import Iterator

import numpy as np

import pocclient
from pocclient import Audio, events
from pocclient.testing import Network

from .rig import RATE, Onsets, Result, server, spoken


async def _press_times(address: str, count: int) -> list[float]:
    clock = asyncio.get_running_loop().time
    times = []
    async with pocclient.connect(address) as session, pocclient.connect(address):
        for _ in range(count):
            pressed = clock()
            granted = isinstance(await session.press(), events.Granted)
            times.append(1000 * (clock() - pressed) if granted else float("inf"))
            await session.release()
            await asyncio.sleep(0.02)
    return times


async def _simulated_press_times() -> list[float]:
    async with pocclient.server.serve() as arbiter:
        return await _press_times(arbiter.address, 2000)


async def _missing_milliseconds(seconds: float) -> float:
    word = Audio(0.3 * np.sin(np.arange(round(seconds * RATE)) / 10), RATE)
    async with (
        pocclient.server.serve() as arbiter,
        pocclient.connect(arbiter.address) as speaker,
        pocclient.connect(arbiter.address) as listener,
    ):
        speaker.press()
        async for frame in spoken(word, Onsets()):
            speaker.feed(frame)
        speaker.release()
        heard = Audio.join([frame async for frame in await anext(listener.bursts())])
    loud = np.flatnonzero(np.abs(heard.samples) > 1000)
    return max(0, round(1000 * (seconds - (loud[-1] - loud[0]) / RATE)))


def run() -> Iterator[Result]:
    with server() as (address, _):
        times = asyncio.run(_press_times(address, 300))
    yield Result("Press to grant on loopback, median", statistics.median(times), "ms", 2)
    times = sorted(Network(seed=1, delay=0.05, loss=0.1).run(_simulated_press_times()))
    measure = "Press to grant at 100 ms round trip and 10% loss each way, 95th percentile"
    yield Result(measure, times[int(0.95 * len(times))], "ms", 1000)
    missing = max(
        Network(delay=grant_delay / 2000).run(_missing_milliseconds(seconds))
        for grant_delay in range(0, 601, 100)
        for seconds in (0.2, 2.0)
    )
    yield Result("Audio missing from a burst at 0 to 600 ms grant delay", missing, "ms", 0)
