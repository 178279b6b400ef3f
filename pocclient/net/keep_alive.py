"""What keeps a NAT open for a port that has nothing to say (RFC 6263)."""

from . import environment

_BINDING_INDICATION = bytes.fromhex("0011 0000 2112a442")
_LONGEST = 548  # RFC 8489, 6.1


def new() -> bytes:
    """A STUN indication: it is not RTP, and asks for no answer."""
    return _BINDING_INDICATION + environment.current.get().random.randbytes(12)


def is_one(datagram: bytes) -> bool:
    """STUN, or what others send: nothing at all, or RTP of version 0."""
    return not datagram or (datagram[0] < 4 and len(datagram) <= _LONGEST)
