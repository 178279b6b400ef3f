"""`poc` processes, and a group to run them against."""

import contextlib
import itertools
import json
import queue
import re
import subprocess
import threading

from pocclient import sync, tbcp
from pocclient.capture import read
from pocclient.rtp import packets
from pocclient.testing import ScriptedPeer
from pocclient.threads import LoopThread

from .programs import POC, running


@contextlib.contextmanager
def server_process(*flags, lines=1):
    """Yield the addresses that `poc serve` prints."""
    port = () if "--config" in flags else ("--port", 0)
    with running(*POC, "serve", *port, *flags, stderr=subprocess.DEVNULL) as process:
        found = [re.search(r"\S+$", process.stdout.readline())[0] for _ in range(lines)]
        yield found[0] if lines == 1 else found


@contextlib.contextmanager
def small_group(*flags, name="Bob"):
    """Yield a server's address, and a blocking session that has joined it."""
    with server_process(*flags) as address, sync.connect(address, name=name) as other:
        yield address, other


@contextlib.contextmanager
def threaded(manager):
    """Keep an async context manager open on a loop of its own. Yields its value and a caller."""
    with contextlib.closing(LoopThread()) as loop, loop.enter(manager) as value:
        yield value, loop.call


def scripted_peer():
    return threaded(ScriptedPeer())


class JsonClient:
    def __init__(self, process):
        self.process = process
        self.seen = []
        self._lines = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with contextlib.suppress(ValueError):
            for line in self.process.stdout:
                self._lines.put(json.loads(line))

    def send(self, command):
        self.process.stdin.write(command + "\n")
        self.process.stdin.flush()

    def expect(self, event):
        while True:
            try:
                self.seen.append(self._lines.get(timeout=20))
            except queue.Empty:
                raise AssertionError(f"no {event} after {self.seen}") from None
            if self.seen[-1]["event"] == event:
                return self.seen[-1]


@contextlib.contextmanager
def json_client(target, *flags, devices=("--mic", "none", "--speaker", "none"), **options):
    with running(*POC, "talk", target, "--json", *devices, *flags, **options) as process:
        client = JsonClient(process)
        client.expect("joined")
        yield client


def sent_in(capture):
    """The floor messages and RTP packets that a client sent, from its --pcap file."""
    sent, us = [], None
    with open(capture, "rb") as file, contextlib.suppress(ValueError):
        for datagram in read(file):
            us = us or datagram.source
            if datagram.source == us:
                packet = packets.parse(datagram.data)
                sent += packet.messages if isinstance(packet, packets.Control) else [packet]
    return sent


def shape(capture):
    """What was sent, with repeats folded: "Request audio Release"."""
    names = [type(i).__name__ if isinstance(i, tbcp.Message) else "audio" for i in sent_in(capture)]
    return " ".join(name for name, _ in itertools.groupby(names))
