"""The frames in a pcap or pcapng file. dpkt's reader knows only a pcapng's first interface."""

import bz2
import gzip
import lzma
import struct
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from ..errors import ParseError

MAX_RECORD = 1 << 20
MAX_INTERFACES = 4096

# For each magic number, the ticks in a second and the size of a record's header.
_PCAP = {0xA1B2C3D4: (10**6, 16), 0xA1B23C4D: (10**9, 16), 0xA1B2CD34: (10**6, 24)}
_SECTION = b"\x0a\x0d\x0d\x0a"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zX": lzma.open,
}
_UNSUPPORTED = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}


class Record(NamedTuple):
    time: float
    link_type: int
    frame: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks: int
    offset: int


def records(file: IO[bytes]) -> Iterator[Record]:
    """Raises EOFError where the file is cut, and whatever damage happens to cause."""
    magic = file.read(4)
    for start, decompress in _COMPRESSED.items():
        if magic.startswith(start):
            file.seek(-len(magic), 1)
            file = decompress(file)
            magic = file.read(4)
            break
    if magic == _SECTION:
        return _pcapng(file)
    for order in "<>":
        if len(magic) == 4 and (kind := _PCAP.get(struct.unpack(order + "I", magic)[0])):
            return _pcap(file, order, *kind)
    if tool := _UNSUPPORTED.get(magic):
        raise ParseError(f"The capture is compressed with {tool}. Unpack it with `{tool} -d`.")
    raise ParseError("This is not a pcap or pcapng capture. Save it as one with Wireshark.")


def _take(file: IO[bytes], size: int, *, may_end: bool = False) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise ValueError("a record has an impossible length")
    data = file.read(size)
    if len(data) < size and (data or not may_end):
        raise EOFError
    return data


def _pcap(file: IO[bytes], order: str, ticks: int, header_size: int) -> Iterator[Record]:
    link_type = struct.unpack(order + "16xI", _take(file, 20))[0] & 0xFFFF
    while header := _take(file, header_size, may_end=True):
        seconds, fraction, size = struct.unpack_from(order + "III", header)
        yield Record(seconds + fraction / ticks, link_type, _take(file, size))


def _pcapng(file: IO[bytes]) -> Iterator[Record]:
    interfaces: list[_Interface] = []
    start, order, time = _SECTION + _take(file, 8), "<", 0.0
    while start:
        if start.startswith(_SECTION):
            order, interfaces = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}[start[8:]], []
        kind, size = struct.unpack_from(order + "II", start)
        body = (start[8:] + _take(file, size - 12))[:-4]
        if kind == _INTERFACE and len(interfaces) < MAX_INTERFACES:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            layout = order + ("IIII" if kind == _PACKET else "H2xIII")
            number, high, low, length = struct.unpack_from(layout, body)
            link_type, ticks, offset = interfaces[number]
            time = offset + (high << 32 | low) / ticks
            yield Record(time, link_type, body[20 : 20 + length])
        elif kind == _SIMPLE_PACKET:
            length = struct.unpack_from(order + "I", body)[0]
            yield Record(time, interfaces[0].link_type, body[4 : 4 + length])
        start = _take(file, 12, may_end=True)


def _interface(body: bytes, order: str) -> _Interface:
    at, ticks, offset = 8, 10**6, 0
    while at + 4 <= len(body):
        option, size = struct.unpack_from(order + "HH", body, at)
        if option == _RESOLUTION:
            ticks = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif option == _OFFSET:
            offset = struct.unpack_from(order + "q", body, at + 4)[0]
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(order + "H", body)[0], ticks, offset)
