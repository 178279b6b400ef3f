"""What keeps a NAT open for a port that has nothing to say (RFC 6263)."""

from . import environment

_BINDING_INDICATION = bytes.fromhex("0011 0000 2112a442")


def new() -> bytes:
    """A STUN indication: it is not RTP, and asks for no answer."""
    return _BINDING_INDICATION + environment.current.get().random.randbytes(12)


def is_one(datagram: bytes) -> bool:
    """Ours, or the empty datagram that others send."""
    return datagram[:2] in (b"", _BINDING_INDICATION[:2])
