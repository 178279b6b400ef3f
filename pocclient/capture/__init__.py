"""Packet captures: `read` the UDP datagrams in one, and `explain` a datagram."""

from .explain import explain
from .reader import Datagram, read

__all__ = ["Datagram", "explain", "read"]
