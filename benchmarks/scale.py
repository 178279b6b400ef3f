"""Idle cost, many sessions in one process, and many listeners on the server."""

import asyncio
import contextlib
import os
import resource
import selectors
import socket
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pocclient
from pocclient.rtp import packets

from .rig import CpuMeter, Result, resident_megabytes, server, talker

SECONDS = 15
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
        with talker(address):
            cpu = CpuMeter([os.getpid()])
            await asyncio.sleep(SECONDS)
            measured = cpu.percent(), 100 * late / frames, resident_megabytes()
            for listener in listeners:
                listener.cancel()
    assert frames > 0.98 * 50 * SECONDS * count
    return measured


def _decoding(count: int) -> tuple[float, float, float]:
    with server() as (address, _):
        return asyncio.run(_decode(address, count))


def _fan_out(count: int) -> tuple[float, int]:
    """Return the server's CPU, and the packets that bare sockets missed."""
    with server() as (address, pid), contextlib.ExitStack() as stack:
        host, _, port = address.partition(":")
        selector = stack.enter_context(selectors.DefaultSelector())
        seen: dict[socket.socket, list[int]] = {}
        reports = {}
        for ssrc in range(1, count + 1):
            listener = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            listener.connect((host, int(port)))
            reports[listener] = packets.build_report(
                ssrc, [pocclient.Talker(f"sip:{ssrc}", ssrc=ssrc)]
            )
            listener.send(reports[listener])
            listener.recv(2048)
            selector.register(listener, selectors.EVENT_READ, listener)
            seen[listener] = []
        with talker(address):
            cpu, end = CpuMeter([pid]), time.monotonic() + SECONDS
            while time.monotonic() < end:
                for key, _ in selector.select(0.1):
                    data = key.data.recv(2048)
                    if not packets.is_rtcp(data):
                        seen[key.data].append(int.from_bytes(data[2:4]))
                        # Each reports every 2.5 s, as a client does.
                        if (len(seen[key.data]) + key.fd) % 125 == 0:
                            key.data.send(reports[key.data])
            used = cpu.percent()
    first = min(numbers[0] for numbers in seen.values())
    assert min(map(len, seen.values())) > 0.98 * 50 * SECONDS
    return used, sum(numbers[-1] - first + 1 - len(numbers) for numbers in seen.values())


def run() -> Iterator[Result]:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 4096), most_files))
    with server() as (address, _):
        yield Result("CPU of an idle session", asyncio.run(_idle(address)), "%", 0.2)
    # A fresh process for each size, so that their memory can be compared.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as processes:
        runs = list(processes.map(_decoding, (10, 100) * 3))
    few_cpu, _, few_memory = map(statistics.median, zip(*runs[0::2], strict=True))
    cpu, late, memory = map(statistics.median, zip(*runs[1::2], strict=True))
    yield Result("100 sessions decoding in one process: CPU", cpu, "%", 100)
    yield Result("100 sessions: late frames", late, "%", 0.1)
    yield Result("100 sessions: late frames in the worst run", max(r[1] for r in runs[1::2]), "%")
    yield Result(
        "100 sessions: CPU for each, relative to 10 sessions", cpu / few_cpu / 10, "×", 1.1
    )
    yield Result("100 sessions: memory for each further one", (memory - few_memory) / 90, "MB", 1)
    cpu, missed = _fan_out(500)
    yield Result("Server with 500 listeners: CPU", cpu, "%", 100)
    yield Result("Server with 500 listeners: packets lost", missed, "", 0)
