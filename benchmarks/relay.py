"""The server with many listeners, beside a bare `sendto` loop that sends as much."""

import asyncio
import contextlib
import itertools
import multiprocessing
import socket
import statistics
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection

import pocclient
from pocclient.rtp import packets
from pocclient.rtp.notices import Hello, Notice, Welcome
from pocclient.rtp.packets import Nack
from pocclient.rtp.srtp import Key
from pocclient.server import Policy

from .rig import CpuMeter, Result, allow_many_files, talker

SECONDS = 10
REPORT_EVERY = 2.5
OPUS = 111
_SO_TIMESTAMP = 29
_OFFER = """v=0
c=IN IP4 127.0.0.1
m=audio {port} RTP/SAVP 111
a=rtpmap:111 opus/48000/2
a=rtcp-mux
a=crypto:{key}
m=application {port} udp TBCP
"""


class Listener:
    """A bare socket that reports as our client does, and counts what it gets."""

    def __init__(self, ssrc: int) -> None:
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self.socket.bind(("127.0.0.1", 0))
        self.port: int = self.socket.getsockname()[1]
        self.numbers: list[int] = []
        self.resent = self.source = 0
        self._me = pocclient.Talker(f"sip:{ssrc}@example.org", ssrc=ssrc)
        self._ssrc = ssrc
        self._report = b""

    def join(self, server: str) -> None:
        host, _, port = server.partition(":")
        self.socket.connect((host, int(port)))
        self._report = packets.build_report(self._ssrc, [self._me], reference_time=1)
        self._report += packets.build_repairs(self._ssrc, [Hello()])
        self.report()
        while True:
            answer = packets.parse(self.socket.recv(2048))
            for repair in answer.repairs if isinstance(answer, packets.Control) else ():
                if isinstance(repair, Welcome):
                    return self.tell(Hello(repair.token))

    def tell(self, repair: Nack | Notice) -> None:
        start = packets.build_report(self._ssrc, [self._me])
        self.socket.send(start + packets.build_repairs(self._ssrc, [repair]))

    def report(self) -> None:
        if self._report:
            self.socket.send(self._report)

    def drain(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while data := self.socket.recv(2048, socket.MSG_DONTWAIT):
                if data[1] & 0x7F == OPUS:
                    self.numbers.append(data[2] << 8 | data[3])
                    self.source = self.source or int.from_bytes(data[8:12])
                elif not packets.is_rtcp(data):
                    self.resent += 1


@contextlib.contextmanager
def _listeners(count: int) -> Iterator[list[Listener]]:
    listeners = [Listener(ssrc) for ssrc in range(1, count + 1)]
    try:
        yield listeners
    finally:
        for listener in listeners:
            listener.socket.close()


@contextlib.contextmanager
def _process(
    main: Callable[[Connection, list[int]], None], ports: list[int]
) -> Iterator[tuple[str, int]]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=main, args=(theirs, ports))
    process.start()
    try:
        yield ours.recv(), process.pid or 0
    finally:
        process.kill()
        process.join()


def _serve(pipe: Connection, srtp_ports: list[int]) -> None:
    async def main() -> None:
        policy = Policy(max_talk=None, max_members=5000, member_timeout=60)
        async with contextlib.AsyncExitStack() as stack:
            server = await stack.enter_async_context(pocclient.server.serve(port=0, policy=policy))
            for port in srtp_ports:
                leg = await stack.enter_async_context(server.leg(f"sip:{port}@x", srtp=True))
                leg.answer(_OFFER.format(port=port, key=Key().line()))
            pipe.send(server.address)
            await asyncio.Event().wait()

    allow_many_files()
    asyncio.run(main())


def _send_bare(pipe: Connection, ports: list[int]) -> None:
    addresses = [("127.0.0.1", port) for port in ports]
    sendto = socket.socket(type=socket.SOCK_DGRAM).sendto
    pipe.send("")
    began = time.monotonic()
    for number in itertools.count():
        time.sleep(max(0, began + 0.02 * number - time.monotonic()))
        data = packets.RtpPacket(OPUS, 0, number, 0, 1, bytes(58)).serialize()
        for address in addresses:
            sendto(data, address)


def _listen(listeners: Sequence[Listener], seconds: float) -> None:
    """Each in turn empties its socket and reports, so that no packet has to wake anybody."""
    began, gap = time.monotonic(), REPORT_EVERY / len(listeners)
    for turn in range(round(seconds / gap)):
        if (wait := began + turn * gap - time.monotonic()) > 0.002:
            time.sleep(wait)
        listeners[turn % len(listeners)].drain()
        listeners[turn % len(listeners)].report()


def _cpu_while_listening(listeners: Sequence[Listener], pid: int) -> float:
    _listen(listeners, REPORT_EVERY)
    cpu = CpuMeter([pid])
    _listen(listeners, SECONDS)
    return cpu.percent()


def _bare(count: int) -> float:
    with _listeners(count) as all, _process(_send_bare, [each.port for each in all]) as (_, pid):
        return _cpu_while_listening(all, pid)


def _relayed(count: int, *, srtp: bool) -> tuple[float, int]:
    """Return the server's CPU, and the packets that the listeners missed."""
    with _listeners(count) as all, contextlib.ExitStack() as stack:
        address, pid = stack.enter_context(_process(_serve, [e.port for e in all if srtp]))
        for listener in () if srtp else all:
            listener.join(address)
        with talker(address):
            cpu = _cpu_while_listening(all, pid)
            for listener in all:
                listener.drain()
    assert min(len(listener.numbers) for listener in all) > 50 * SECONDS
    spans = ((each.numbers[-1] - each.numbers[0]) % 2**16 + 1 - len(each.numbers) for each in all)
    return cpu, sum(spans)


def _delay_while_all_ask(count: int) -> tuple[float, float, float]:
    """Return a bystander's worst added delay in ms before and during it, and the share resent."""
    with _listeners(count + 1) as (bystander, *fading), _process(_serve, []) as (address, _):
        for listener in (*fading, bystander):
            listener.join(address)
        bystander.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        with talker(address):
            _listen(fading, 3 * REPORT_EVERY)
            asked_at = time.time()
            for listener in fading:
                listener.tell(Nack(listener.source, listener.numbers[-150:]))
            _listen(fading, 3 * REPORT_EVERY)
        arrivals = list(_stamped_audio(bystander.socket))
    transits = [(at, at - 0.02 * number) for number, at in enumerate(arrivals)][50:]
    quickest = min(transit for _, transit in transits)
    before, during = (
        1000 * (max(transit for at, transit in transits if (at > asked_at) == after) - quickest)
        for after in (False, True)
    )
    return before, during, 100 * statistics.mean(each.resent for each in fading) / 150


def _stamped_audio(receiver: socket.socket) -> Iterator[float]:
    """When the kernel got each packet."""
    with contextlib.suppress(BlockingIOError):
        while True:
            data, notes, _, _ = receiver.recvmsg(2048, 64, socket.MSG_DONTWAIT)
            if data[1] & 0x7F == OPUS:
                seconds, microseconds = struct.unpack("ll", notes[0][2])
                yield seconds + microseconds / 1e6


def run() -> Iterator[Result]:
    allow_many_files()
    for count, srtp in ((500, False), (2000, False), (500, True)):
        name = f"Server with {count} listeners{' and SRTP' * srtp}"
        bare, (cpu, missed) = _bare(count), _relayed(count, srtp=srtp)
        yield Result(f"{name}: CPU", cpu, "%", 100 if srtp else 1.2 * bare, ("sendto loop", bare))
        yield Result(f"{name}: packets lost", missed, "", 0)
    before, during, resent = _delay_while_all_ask(500)
    name = "500 listeners ask for 3 s at once"
    yield Result(f"{name}: worst delay to live audio", during, "ms", peer=("before", before))
    yield Result(f"{name}: resent", resent, "%", 100, at_least=True)
