"""Which of a host's addresses a datagram came to, and which one its answer leaves from."""

import functools
import socket
import sys

Ancillary = list[tuple[int, int, bytes]]

SPACE = 64
"""Room for one control message of either IP version."""

# Python names IP_PKTINFO only from 3.12.
_V4 = getattr(socket, "IP_PKTINFO", {"linux": 8, "darwin": 26}.get(sys.platform, 0))
_V6 = getattr(socket, "IPV6_PKTINFO", 0)
_WANT_V6 = getattr(socket, "IPV6_RECVPKTINFO", 0)


def enable(raw: socket.socket) -> bool:
    """False where the system cannot tell, as on Windows."""
    is_v6 = raw.family == socket.AF_INET6
    level, option = (socket.IPPROTO_IPV6, _WANT_V6) if is_v6 else (socket.IPPROTO_IP, _V4)
    if not (option and hasattr(raw, "recvmsg")):
        return False
    try:
        raw.setsockopt(level, option, 1)
    except OSError:
        return False
    return True


def host_in(ancillary: Ancillary) -> str | None:
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, _V4):
            # Linux names our own address even for a broadcast. macOS fills in only the last field.
            return socket.inet_ntoa(data[4:8] if any(data[4:8]) else data[8:12])
        if (level, kind) == (socket.IPPROTO_IPV6, _V6):
            return socket.inet_ntop(socket.AF_INET6, data[:16])
    return None


@functools.lru_cache(maxsize=64)
def naming(host: str) -> Ancillary:
    if ":" in host:
        return [(socket.IPPROTO_IPV6, _V6, socket.inet_pton(socket.AF_INET6, host) + bytes(4))]
    return [(socket.IPPROTO_IP, _V4, bytes(4) + socket.inet_aton(host) + bytes(4))]
