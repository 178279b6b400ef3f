"""The calls in a capture, picked out from the rest of its UDP."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from ..errors import ParseError
from ..model import Address
from ..rtp import packets
from .explain import DIRECT_FORMATS, Formats, explain_with
from .reader import Datagram, datagrams, read

MAX_TRACKED = 100_000

Flow = frozenset[Address]

_SIP_LINE = re.compile(rb"(SIP/2\.0 [^\r\n]{3,200}|[A-Z]+ \S{1,200} SIP/2\.0)\r\n")
_RTP_PORTS = {5004, 5005}
_RUN = 3


def explain_file(file: BinaryIO) -> Iterator[dict[str, Any]]:
    """What `explain` says of each datagram in a seekable capture, with its time and addresses.

    A SIP message has the type "sip", and UDP that is no part of a call "other". Raises as `read`.
    """
    start, survey = file.tell(), _Survey()
    with contextlib.suppress(ParseError):
        for datagram in datagrams(file, set()):
            survey.add(datagram)
    file.seek(start)
    for datagram in read(file):
        time, source, destination, _ = datagram
        place = {"time": time, "source": _show(*source), "destination": _show(*destination)}
        yield from (place | entry for entry in survey.explain(datagram))


class _Survey:
    """A quarter of all UDP starts as RTP does, so a flow must first show that it is RTP.

    It does so with its port, with SDP, with RTCP, or with packets that count up.
    """

    def __init__(self) -> None:
        self._flows: set[Flow] = set()
        self._described: dict[Address, Formats] = {}
        self._runs: dict[tuple[Flow, int], tuple[int, int, int]] = {}

    def add(self, datagram: Datagram) -> None:
        flow, data = _flow(datagram), datagram.data
        if _SIP_LINE.match(data):
            self._read_sdp(data.decode(errors="replace"))
        elif (
            flow not in self._flows and len(self._flows) < MAX_TRACKED and self._proves(flow, data)
        ):
            self._flows.add(flow)

    def explain(self, datagram: Datagram) -> list[dict[str, Any]]:
        flow, data = _flow(datagram), datagram.data
        if sip := _SIP_LINE.match(data):
            return [{"type": "sip", "line": sip[1].decode(errors="replace")}]
        is_call = flow in self._flows or any(
            e in self._described or e[1] in _RTP_PORTS for e in flow
        )
        if not is_call or not data or data[0] >> 6 != 2:
            return [{"type": "other"}]
        # The receiver's SDP numbers the formats. Behind a NAT, only the other end's is found.
        formats = self._described.get(datagram.destination) or self._described.get(datagram.source)
        try:
            return explain_with(data, formats or DIRECT_FORMATS)
        except ParseError as error:
            return [{"type": "malformed", "error": str(error)}]

    def _proves(self, flow: Flow, data: bytes) -> bool:
        if packets.is_rtcp(data) and data[8:12] == b"PoC1":
            return True
        try:
            packet = packets.parse(data)
        except ParseError:
            return False
        if isinstance(packet, packets.Control):
            return packet.sender is not None and not packet.damaged
        if len(self._runs) >= MAX_TRACKED:
            self._runs.clear()
        sequence, timestamp, run = self._runs.get((flow, packet.ssrc), (0, 0, 0))
        step = packets.wrapped(packet.sequence_number - sequence, 16)
        elapsed = packets.wrapped(packet.timestamp - timestamp, 32)
        if run and step == elapsed == 0:
            return False  # Captured twice, on its way in and out.
        run = run + 1 if 0 < step <= 50 and 40 * step <= elapsed < 2**20 else 1
        self._runs[flow, packet.ssrc] = (packet.sequence_number, packet.timestamp, run)
        return run >= _RUN

    def _read_sdp(self, message: str) -> None:
        head, *sections = re.split(r"(?m)^m=", message)
        for section in sections:
            hosts = re.findall(r"(?m)^c=IN IP[46] ([\w.:]+)", head + section)
            port = re.match(r"\w+ ([0-9]{1,5})\b", section)
            if hosts and port and len(self._described) < MAX_TRACKED:
                names = re.findall(r"(?m)^a=rtpmap:([0-9]{1,3}) ([\w.-]{1,40})", section)
                formats = {number: name for number, name in DIRECT_FORMATS.items() if number < 96}
                formats |= {int(number): name.lower() for number, name in names}
                self._described[hosts[-1].lower(), int(port[1])] = formats


def _flow(datagram: Datagram) -> Flow:
    return frozenset((datagram.source, datagram.destination))


def _show(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
