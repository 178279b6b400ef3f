"""The UDP datagrams in a pcap or pcapng file."""

import io
import ipaddress
import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from ..errors import ParseError
from ..model import Address

MAX_RECORD = 1 << 20

# The length of each link type's header. VLAN tags lengthen Ethernet's.
_LINK_HEADERS = {0: 4, 1: 14, 12: 0, 14: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
_ETHERNET = 1
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8")


class Datagram(NamedTuple):
    """A UDP datagram, and its time in seconds."""

    time: float
    source: Address
    destination: Address
    data: bytes


class _WholeRecords(io.RawIOBase):
    """dpkt trusts the lengths in a file, and passes on a record that is cut short."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, size: int = -1) -> bytes:
        if not 0 <= size <= MAX_RECORD:
            raise ValueError("a record has an impossible length")
        data = self._file.read(size)
        if 0 < len(data) < size:
            raise EOFError
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)


def read(file: BinaryIO) -> Iterator[Datagram]:
    """Yield what can be read of a seekable file, then raise ParseError if the rest is damaged."""
    import dpkt  # Slow to load, and most programs never need it.

    count = 0
    try:
        reader = dpkt.pcap.UniversalReader(_WholeRecords(file))
        link_type = reader.datalink()
        if link_type not in _LINK_HEADERS:
            raise ParseError(f"The capture's link type {link_type} is not one that carries IP.")
        for time, frame in reader:
            count += 1
            if math.isfinite(time) and (datagram := _unwrap(dpkt, link_type, float(time), frame)):
                yield datagram
    except ParseError:
        raise
    except Exception as error:  # dpkt raises whatever damage happens to cause.
        state = "cut short" if isinstance(error, EOFError) else "damaged"
        raise ParseError(f"The capture is {state} after {count} packets.") from error


def _unwrap(dpkt: Any, link_type: int, time: float, frame: bytes) -> Datagram | None:
    start = _LINK_HEADERS[link_type]
    while link_type == _ETHERNET and frame[start - 2 : start] in _VLAN_TAGS:
        start += 4
    try:
        packet = {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[frame[start] >> 4](frame[start:])
    except Exception:  # Not IP, or not whole: either way, not ours.
        return None
    udp = packet.data
    if not isinstance(udp, dpkt.udp.UDP):
        return None
    source, destination = (str(ipaddress.ip_address(host)) for host in (packet.src, packet.dst))
    return Datagram(time, (source, udp.sport), (destination, udp.dport), bytes(udp.data))
