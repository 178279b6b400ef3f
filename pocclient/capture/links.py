"""Finding the IP packet in a frame, or in a tunnel. An IndexError means that there is none."""

from collections.abc import Callable

GTP_U_PORT = 2152

_IP = (0x0800, 0x86DD)
_VLAN = (0x8100, 0x88A8, 0x9100)
_PPPOE, _MPLS = 0x8864, 0x8847
_PPP_IP = (0x21, 0x57)
_G_PDU = 255


def _by_ethertype(ethertype: bytes, rest: bytes) -> bytes:
    while (kind := int.from_bytes(ethertype)) in _VLAN:
        ethertype, rest = rest[2:4], rest[4:]
    if kind == _PPPOE:
        return _ppp(rest[6:])
    if kind == _MPLS:
        while not rest[2] & 1:
            rest = rest[4:]
        return rest[4:]
    return rest if kind in _IP else b""


def _ppp(frame: bytes) -> bytes:
    # The address and control bytes, and the protocol's zero byte, may each be left out.
    frame = frame.removeprefix(b"\xff\x03").removeprefix(b"\0")
    return frame[1:] if frame[0] in _PPP_IP else b""


def _hdlc(frame: bytes) -> bytes:
    return _by_ethertype(frame[2:4], frame[4:]) if frame[0] in (0x0F, 0x8F) else _ppp(frame)


LINK_TYPES: dict[int, Callable[[bytes], bytes]] = {
    **dict.fromkeys((0, 108), lambda frame: frame[4:]),  # Loopback
    1: lambda frame: _by_ethertype(frame[12:14], frame[14:]),
    **dict.fromkeys((9, 50, 104), _hdlc),
    **dict.fromkeys((12, 14, 101, 228, 229), lambda frame: frame),
    51: lambda frame: _ppp(frame[6:]),  # PPPoE
    113: lambda frame: _by_ethertype(frame[14:16], frame[16:]),  # Linux, `tcpdump -i any`
    204: lambda frame: _ppp(frame[1:]),  # PPP after a byte for the direction
    276: lambda frame: _by_ethertype(frame[:2], frame[20:]),  # Linux, its second version
}


def in_gtp_u(data: bytes) -> bytes | None:
    """The handset's packet in a mobile network's tunnel (3GPP TS 29.281), if this is one."""
    if len(data) < 28 or data[0] >> 4 != 3 or data[1] != _G_PDU:
        return None
    at = 12 if data[0] & 7 else 8
    while data[0] & 4 and data[at - 1]:  # Extension headers, as 5G always has.
        if not data[at]:
            return None
        at += 4 * data[at]
    return data[at:]
