"""The UDP datagrams in a pcap or pcapng file."""

import ipaddress
import logging
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from ..errors import ParseError
from ..model import Address
from .links import GTP_U_PORT, LINK_TYPES, in_gtp_u
from .records import Record, records

_MAX_TUNNELS = 3

log = logging.getLogger(__name__)


class Datagram(NamedTuple):
    """A UDP datagram, and its time in seconds."""

    time: float
    source: Address
    destination: Address
    data: bytes


def read(file: BinaryIO) -> Iterator[Datagram]:
    """Yield what can be read of a seekable file, then raise ParseError if the rest is damaged.

    The file may be compressed with gzip, bzip2 or xz. A datagram in a GTP-U tunnel comes with
    its own addresses, not the tunnel's.
    """
    link_types: set[int] = set()
    yield from datagrams(file, link_types)
    if unknown := link_types - LINK_TYPES.keys():
        complaint = f"The capture's link type {min(unknown)} is not one that we can read."
        if unknown == link_types:
            raise ParseError(complaint)
        log.warning("%s Its packets are left out.", complaint)


def datagrams(file: BinaryIO, link_types: set[int]) -> Iterator[Datagram]:
    """The same without a word about link types: those that it meets are put in the set."""
    count = 0
    try:
        for record in records(file):
            count += 1
            link_types.add(record.link_type)
            if datagram := _unwrap(record):
                yield datagram
    except ParseError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        state = "cut short" if isinstance(error, EOFError) else "damaged"
        raise ParseError(f"The capture is {state} after {count} packets.") from error


def _unwrap(record: Record) -> Datagram | None:
    import dpkt  # Slow to load, and most programs never need it.

    try:
        data = LINK_TYPES[record.link_type](record.frame)
        for _ in range(1 + _MAX_TUNNELS):
            packet = {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[data[0] >> 4](data)
            udp = packet.data
            if not isinstance(udp, dpkt.udp.UDP):
                return None
            data = bytes(udp.data)
            inner = in_gtp_u(data) if GTP_U_PORT in (udp.sport, udp.dport) else None
            if inner is None:
                source, destination = map(ipaddress.ip_address, (packet.src, packet.dst))
                ends = (str(source), udp.sport), (str(destination), udp.dport)
                return Datagram(record.time, *ends, data)
            data = inner
    except Exception:  # Not IP, or not whole: either way, not ours.
        pass
    return None
