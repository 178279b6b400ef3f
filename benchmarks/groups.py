"""Many groups on one SIP server, each with a talker.

The members are bare sockets, since a thousand sessions would need more CPU than the server. They
negotiate repair, say real speech and report as a client does. The talkers' packets are spread
evenly over each 20 ms, so that the server can rarely handle two in one wake-up.
"""

import contextlib
import functools
import itertools
import re
import select
import socket
import time
from collections.abc import Iterator

from pocclient import Talker, tbcp
from pocclient.audio import codecs
from pocclient.rtp import packets
from pocclient.rtp.srtp import Cipher, Key

from .rig import (
    FRAME,
    POC,
    CpuMeter,
    Result,
    allow_many_files,
    in_turns,
    line_from,
    real_speech,
    started,
)

SECONDS = 10
GROUP_SIZE = 10
PACKETS_PER_SECOND = 50
REPORT_EVERY = 125
"""Packet times: 2.5 s."""

_OFFER = """\
v=0
o=- 1 1 IN IP4 127.0.0.1
s=-
c=IN IP4 127.0.0.1
t=0 0
m=audio {port} {profile} 111 112
a=rtpmap:111 opus/48000/2
a=rtpmap:112 rtx/48000
a=fmtp:112 apt=111
a=rtcp-fb:* nack
a=rtcp-xr:rcvr-rtt=all
{crypto}a=rtcp-mux
m=application {port} udp TBCP
a=fmtp:TBCP queuing=1; tb_priority=1; timestamp=1
"""
_REQUEST = """\
{method} sip:{group}@127.0.0.1 SIP/2.0
Via: SIP/2.0/UDP 127.0.0.1:{port};branch=z9hG4bK{method}{user};rport
From: <sip:{user}@127.0.0.1>;tag=1
To: {to}
Call-ID: {user}
CSeq: 1 {method}
Contact: <sip:{user}@127.0.0.1:{port}>
Content-Type: application/sdp
Content-Length: {length}

"""


class Member:
    def __init__(self, ssrc: int, srtp: bool) -> None:
        self.ssrc = ssrc
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self._cipher = Cipher(Key(), outbound=True) if srtp else None

    def join(self, signalling: socket.socket, group: str) -> None:
        def request(method: str, to: str, body: str = "") -> None:
            body = body.replace("\n", "\r\n")
            facts = {"user": f"user{self.ssrc}", "port": signalling.getsockname()[1], "to": to}
            head = _REQUEST.format(method=method, group=group, length=len(body), **facts)
            signalling.send((head.replace("\n", "\r\n") + body).encode())

        offer = _OFFER.format(
            port=self.socket.getsockname()[1],
            profile="RTP/SAVP" if self._cipher else "RTP/AVP",
            crypto=f"a=crypto:{self._cipher.key.line()}\n" if self._cipher else "",
        )
        request("INVITE", f"<sip:{group}@127.0.0.1>", offer)
        answer = ""
        while f"user{self.ssrc}@" not in answer or answer.startswith("SIP/2.0 1"):
            answer = signalling.recv(8192).decode()
        assert answer.startswith("SIP/2.0 200"), answer
        request("ACK", re.findall(r"\nTo: (.*)\r", answer)[0])
        self.socket.connect(("127.0.0.1", int(re.findall(r"m=audio (\d+)", answer)[0])))
        self.report()

    def report(self) -> None:
        me = Talker(f"sip:user{self.ssrc}@127.0.0.1", ssrc=self.ssrc)
        now = packets.ntp_time(time.time())
        self.send(packets.build_report(self.ssrc, [me], reference_time=now))

    def say(self, number: int, payload: bytes) -> None:
        header = b"\x80\x6f" + number.to_bytes(2) + (number * FRAME).to_bytes(4)
        self.send(header + self.ssrc.to_bytes(4) + payload)

    def send(self, datagram: bytes) -> None:
        self.socket.send((self._cipher and self._cipher.apply(datagram)) or datagram)


def _speech() -> list[bytes]:
    opus = codecs.require("opus")
    encoder, samples = opus.encoder(opus.format), real_speech().samples
    return [
        encoder.encode(samples[at : at + FRAME]) for at in range(0, len(samples) - FRAME, FRAME)
    ]


def _talk(members: list[Member]) -> int:
    """Return the packets that did not arrive."""
    talkers, speech = members[::GROUP_SIZE], _speech()
    sockets = {member.socket.fileno(): member.socket for member in members}
    reporters = itertools.cycle(members)
    total = SECONDS * PACKETS_PER_SECOND * len(talkers)
    missing, sent, reports = total * (GROUP_SIZE - 1), 0, 0
    with select.epoll() as poller:
        for descriptor in sockets:
            poller.register(descriptor, select.EPOLLIN)
        for talker in talkers:
            talker.send(tbcp.encode(tbcp.Request(talker.ssrc)))
        start = time.monotonic() + 0.5
        while missing and (elapsed := time.monotonic() - start) < SECONDS + 2:
            while sent < min(total, elapsed / SECONDS * total):
                number, turn = divmod(sent, len(talkers))
                talkers[turn].say(number, speech[(number + turn) % len(speech)])
                sent += 1
            while reports < sent * GROUP_SIZE / REPORT_EVERY:
                next(reporters).report()
                reports += 1
            for descriptor, _ in poller.poll(0):
                missing -= sockets[descriptor].recv(2048)[1] & 0x7F == 111
            time.sleep(0.0001)
    return missing


def measure(groups: int, srtp: bool) -> tuple[float, float]:
    """Return the server's CPU, and the packets lost."""
    with contextlib.ExitStack() as stack:
        flags = ("--port", 0, "--sip-port", 0, "--max-talk", 0)
        server = stack.enter_context(started(*POC, "serve", *flags))
        line_from(server)
        signalling = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        signalling.settimeout(10)
        signalling.connect(("127.0.0.1", int(line_from(server).rpartition(":")[2])))
        members = [Member(ssrc, srtp) for ssrc in range(1, groups * GROUP_SIZE + 1)]
        for number, member in enumerate(members):
            stack.enter_context(member.socket)
            member.join(signalling, f"group{number // GROUP_SIZE}")
        cpu, start = CpuMeter([server.pid]), time.monotonic()
        lost = _talk(members)
        # Over the time that was spoken, not the waits around it.
        return cpu.percent() * (time.monotonic() - start) / SECONDS, lost


def run() -> Iterator[Result]:
    allow_many_files()
    for srtp, label in ((False, "100 groups of 10"), (True, "100 groups of 10 with SRTP")):
        few, many = in_turns(*(functools.partial(measure, count, srtp) for count in (10, 100)))
        yield Result(f"{label}, each with a talker: server's CPU", many[0], "%", 100)
        yield Result(f"{label}: packets lost", many[1], "", 0)
        yield Result(
            f"{label}: CPU for each, relative to 10 groups", many[0] / few[0] / 10, "×", 1.1
        )
