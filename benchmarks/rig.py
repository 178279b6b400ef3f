"""What the benchmarks share: signals, processes and results."""

import asyncio
import contextlib
import os
import resource
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pocclient import Audio

RATE = 48000
FRAME = 960
POC = [sys.executable, "-m", "pocclient_cli"]
SPEECH_FOLDER = Path("/usr/share/pocketsphinx/test/data/librivox")
BEEP_LEVEL = 7000


@dataclass(frozen=True)
class Result:
    """Our figure, and the most (or with `at_least`, the least) that it may be."""

    measure: str
    value: float
    unit: str
    target: float | None = None
    peer: tuple[str, float] | None = None
    at_least: bool = False

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.value >= self.target if self.at_least else self.value <= self.target


def sentences() -> list[Audio]:
    """Five sentences from a LibriVox reading, 25 s in all, at 16 kHz."""
    paths = sorted(SPEECH_FOLDER.glob("*.wav"))
    if not paths:
        raise SystemExit("The benchmarks need real speech. Install Debian's pocketsphinx-testdata.")
    return [Audio.from_file(path) for path in paths]


def real_speech() -> Audio:
    return Audio.join(sentences())


def beeping_speech(seconds: int) -> Audio:
    """Quiet speech, so that the codec has its usual work, with a loud beep on each second."""
    speech = np.resize(real_speech().resample(RATE).samples, (seconds, RATE)) / 32768 / 10
    speech[:, : RATE // 20] = 0.6 * np.sin(2 * np.pi * 1000 * np.arange(RATE // 20) / RATE)
    return Audio(speech.ravel(), RATE)


class Onsets:
    """The times at which beeps begin in a stream."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def add(self, audio: Audio, start: float) -> None:
        """`start` is the time of the first sample."""
        # Looking costs CPU in the process that is measured, so look only when a beep is near.
        if self.times and start < self.times[-1] + 0.85:
            return
        if len(audio) and audio.samples.max() > BEEP_LEVEL:
            self.times.append(start + int((audio.samples > BEEP_LEVEL).argmax()) / audio.rate)

    def delays_after(self, mouth: "Onsets") -> list[float]:
        """In milliseconds."""
        return [1000 * (b - a) for a in mouth.times for b in self.times if 0 < b - a < 0.9]

    def median_delay_after(self, mouth: "Onsets") -> float:
        return statistics.median(self.delays_after(mouth)[1:])


async def spoken(audio: Audio, mouth: Onsets, skew: float = 0.0) -> AsyncIterator[Audio]:
    """Yield 20 ms frames as a microphone does: each once its last sample has been spoken."""
    loop = asyncio.get_running_loop()
    started, seconds = loop.time(), FRAME / RATE / (1 + skew)
    for number, samples in enumerate(audio.samples.reshape(-1, FRAME)):
        await asyncio.sleep(started + (number + 1) * seconds - loop.time())
        frame = Audio(samples, RATE)
        mouth.add(frame, started + number * seconds)
        yield frame


class CpuMeter:
    """The share of one core that these processes have used, in per cent."""

    def __init__(self, pids: Iterable[int]) -> None:
        self._pids = list(pids)
        self._start = self._used(), time.monotonic()

    def percent(self) -> float:
        return 100 * (self._used() - self._start[0]) / (time.monotonic() - self._start[1])

    def _used(self) -> float:
        # The CPU-time clock of another process, as Linux numbers it.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self._pids)


def in_turns(*measures: Callable[[], tuple[float, float]]) -> list[list[float]]:
    """Run each measure three times, taking turns, and return the medians of its figures."""
    rounds = [[measure() for measure in measures] for _ in range(3)]
    medians: list[list[float]] = np.median(rounds, axis=0).tolist()
    return medians


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


def allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))


def free_port() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def started(
    *command: object, environment: Mapping[str, str] | None = None
) -> Iterator[subprocess.Popen[bytes]]:
    pipe, words = subprocess.PIPE, [str(word) for word in command]
    with subprocess.Popen(
        words, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, bufsize=0
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def hearing(process: subprocess.Popen[bytes], on_audio: Callable[[Audio], None]) -> Iterator[None]:
    """Hand on the samples that `process` writes. It is stopped before its pipe can be closed."""

    def read() -> None:
        assert process.stdout is not None
        while data := process.stdout.read(1 << 16):
            on_audio(Audio.from_bytes(data, RATE))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        yield
    finally:
        process.kill()
        reader.join()


def line_from(process: subprocess.Popen[bytes]) -> str:
    assert process.stdout is not None
    return process.stdout.readline().decode()


def tell(process: subprocess.Popen[bytes], command: str) -> None:
    assert process.stdin is not None
    process.stdin.write(f"{command}\n".encode())


@contextlib.contextmanager
def server() -> Iterator[tuple[str, int]]:
    """Our server in a process of its own. Yields its address and process number."""
    with started(*POC, "serve", "--port", 0, "--max-talk", 0) as process:
        yield line_from(process).split()[-1], process.pid


@contextlib.contextmanager
def talker(address: str) -> Iterator[None]:
    """Another process that holds the floor and speaks for the block."""
    with started(sys.executable, "-m", "benchmarks.talker", address) as process:
        line_from(process)
        yield
