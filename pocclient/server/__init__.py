"""The embedded PoC server: an arbiter of the floor and a relay of the audio."""

from .leg import Leg
from .policy import Policy, Rights
from .server import Server, serve

__all__ = ["Leg", "Policy", "Rights", "Server", "serve"]
