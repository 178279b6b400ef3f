"""Other people's programs, and our own command."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import time

import pytest

from pocclient.audio.codecs import CODECS

POC = [sys.executable, "-m", "pocclient_cli"]


def unavailable(reason):
    """Skip for a user, but fail in CI, where everything should be installed."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def need(program, package=None):
    path = shutil.which(program, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if path is None:
        unavailable(f"needs {program} (Debian: {package or program})")
    return path


def need_codec(name):
    if advice := CODECS[name].missing():
        unavailable(advice)


def free_port():
    """A port that is free for both UDP and TCP, below the range that the system hands out."""
    for _ in range(1000):
        free_port.count += 1
        port = 10_000 + (os.getpid() * 200 + free_port.count * 4) % 20_000
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind(("127.0.0.1", port))
            with socket.socket() as tcp:
                tcp.bind(("127.0.0.1", port))
            return port
    raise RuntimeError("no free port")


free_port.count = 0


def wait_for(condition, what="the condition", timeout=20):
    """Poll another process's progress. The time-out only ends a test that has already failed."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, (
            f"gave up waiting for {what() if callable(what) else what}"
        )
        time.sleep(0.01)
    return result


def udp_port_is_open(port):
    with open("/proc/net/udp") as table:
        return any(line.split()[1].endswith(f":{port:04X}") for line in table)


@contextlib.contextmanager
def running(*command, **options):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def poc(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 60} | options
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.run([*POC, *map(str, arguments)], **options)
