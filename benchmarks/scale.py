"""Idle cost, and many sessions in one process."""

import asyncio
import contextlib
import gc
import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pocclient

from .rig import CpuMeter, Result, allow_many_files, resident_megabytes, server, talker

SECONDS = 15
COUNTS = (150, 200)
LATE = 0.020
"""A frame is late if it comes this long after the one before has run out."""


async def _idle(address: str) -> float:
    async with pocclient.connect(address):
        cpu = CpuMeter([os.getpid()])
        await asyncio.sleep(SECONDS)
        return cpu.percent()


async def _decode(address: str, count: int) -> tuple[float, float, float]:
    """Return the CPU, the per cent of late frames, and the megabytes in use."""
    frames = late = 0

    async def listen(session: pocclient.Session) -> None:
        nonlocal frames, late
        due = None
        async for frame in await anext(session.bursts()):
            now = time.monotonic()
            due = due or now
            frames, late = frames + 1, late + (now > due + LATE)
            due += frame.duration

    async with contextlib.AsyncExitStack() as stack:
        sessions = [
            await stack.enter_async_context(pocclient.connect(address)) for _ in range(count)
        ]
        listeners = [asyncio.create_task(listen(session)) for session in sessions]
        gc.collect()
        gc.freeze()  # As the manual advises: a full collection takes several frames.
        with talker(address):
            cpu = CpuMeter([os.getpid()])
            await asyncio.sleep(SECONDS)
            # What an overloaded core has not come to is late as well.
            unplayed = max(0, round(0.99 * 50 * SECONDS * count) - frames)
            share = 100 * (late + unplayed) / (frames + unplayed)
            measured = cpu.percent(), share, resident_megabytes()
            for listener in listeners:
                listener.cancel()
    return measured


def _decoding(count: int) -> tuple[float, float, float]:
    with server() as (address, _):
        return asyncio.run(_decode(address, count))


def run() -> Iterator[Result]:
    allow_many_files()
    with server() as (address, _):
        yield Result("CPU of an idle session", asyncio.run(_idle(address)), "%", 0.2)
    # A fresh process for each size, so that their memory can be compared.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as processes:
        runs = list(processes.map(_decoding, COUNTS * 3))
    memories = []
    for number, count in enumerate(COUNTS):
        cpus, lates, megabytes = zip(*runs[number :: len(COUNTS)], strict=True)
        name = f"{count} sessions decoding in one process"
        yield Result(f"{name}: CPU", statistics.median(cpus), "%", 100)
        yield Result(f"{name}: late frames", statistics.median(lates), "%", 0.1)
        yield Result(f"{name}: late frames in the worst of three runs", max(lates), "%")
        memories.append(statistics.median(megabytes))
    each = (memories[-1] - memories[0]) / (COUNTS[-1] - COUNTS[0])
    yield Result("Memory for each further session", each, "MB", 1)
