"""A session's packets as a pcap file."""

import contextlib
import ipaddress
import logging
import os
from collections.abc import Callable
from typing import Self

from ..errors import PocError
from ..model import Address

logger = logging.getLogger(__name__)

_LINKTYPE_RAW = 101


def _check_replaceable(path: str | os.PathLike[str]) -> None:
    if os.path.isfile(path):
        with open(path, "rb") as file:
            if file.read(4) not in (b"", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4"):
                raise FileExistsError(0, "it exists, and is not a pcap file")


class CaptureWriter:
    """Flushes each packet, so that the file is whole after a kill. A full disk only ends it."""

    def __init__(self, path: str | os.PathLike[str], clock: Callable[[], float]) -> None:
        import dpkt  # Slow to load, and most sessions never need it.

        self._dpkt = dpkt
        self._clock = clock
        self._name = os.fspath(path)
        try:
            _check_replaceable(path)
            self._file = open(path, "wb")  # noqa: SIM115
        except OSError as error:
            raise PocError(
                f"Cannot write the capture {self._name!r}: {error.strerror}. Check the path."
            ) from error
        self._writer = dpkt.pcap.Writer(self._file, snaplen=65535, linktype=_LINKTYPE_RAW)

    def write(self, data: bytes, source: Address, destination: Address) -> None:
        if self._file.closed:
            return
        dpkt = self._dpkt
        udp = dpkt.udp.UDP(sport=source[1], dport=destination[1], ulen=8 + len(data), data=data)
        src, dst = (ipaddress.ip_address(host).packed for host, _ in (source, destination))
        if len(src) == 4:
            packet = dpkt.ip.IP(src=src, dst=dst, p=dpkt.ip.IP_PROTO_UDP, data=udp)
        else:
            packet = dpkt.ip6.IP6(src=src, dst=dst, hlim=64, plen=len(udp), data=udp)
            packet.nxt = packet.p = dpkt.ip.IP_PROTO_UDP
        try:
            self._writer.writepkt_time(bytes(packet), round(self._clock(), 6))
            self._file.flush()
        except OSError as error:
            logger.error("The capture %r has stopped: %s.", self._name, error.strerror)
            self.__exit__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
