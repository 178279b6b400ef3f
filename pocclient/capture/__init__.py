"""Packet captures: `read` the UDP datagrams in one, `explain` a datagram, or `explain_file`."""

from .calls import explain_file
from .explain import explain
from .reader import Datagram, read

__all__ = ["Datagram", "explain", "explain_file", "read"]
