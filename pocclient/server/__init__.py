"""The embedded PoC server: an arbiter of the floor and a relay of the audio."""

from .direct import Server, serve
from .group import Leg
from .policy import Policy, Rights

__all__ = ["Leg", "Policy", "Rights", "Server", "serve"]
