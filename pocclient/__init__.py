"""OMA Push-to-talk over Cellular for Python.

async with pocclient.connect("127.0.0.1:5004", name="Parrot") as session:
    async for burst in session.bursts():
        await session.say(await burst.audio())
"""

import importlib
import logging
from typing import TYPE_CHECKING

from . import events, tbcp
from .audio.pcm import Audio
from .audio.raw import RawFormat
from .errors import (
    AudioError,
    AuthenticationError,
    CallRejected,
    FloorDenied,
    FloorError,
    FloorRevoked,
    FloorTimeout,
    InvalidArgument,
    NegotiationError,
    NetworkError,
    NotConnected,
    ParseError,
    PocError,
    ServerLost,
)
from .floor.timers import Timers
from .model import Call, State, Talker, printable
from .tbcp import DenyReason, Priority, RevokeReason, SessionType

_LOADED_LATE = {
    "ConnectOptions": "connecting",
    "connect": "connecting",
    "Scanner": "scanner",
    "Burst": "session.burst",
    "Session": "session.session",
    "Stats": "session.session",
    "Floor": "session.writing",
}

if TYPE_CHECKING:
    from . import sdp, server, sync
    from .connecting import ConnectOptions, connect
    from .scanner import Scanner
    from .session.burst import Burst
    from .session.session import Session, Stats
    from .session.writing import Floor
else:

    def __getattr__(name: str) -> object:
        """Few programs need client, server and captures alike, so each is loaded when named."""
        if name in ("capture", "devices", "radio", "sdp", "server", "sync", "testing"):
            return importlib.import_module(f".{name}", __name__)
        if name in _LOADED_LATE:
            return getattr(importlib.import_module(f".{_LOADED_LATE[name]}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Audio",
    "AudioError",
    "AuthenticationError",
    "Burst",
    "Call",
    "CallRejected",
    "ConnectOptions",
    "DenyReason",
    "Floor",
    "FloorDenied",
    "FloorError",
    "FloorRevoked",
    "FloorTimeout",
    "InvalidArgument",
    "NegotiationError",
    "NetworkError",
    "NotConnected",
    "ParseError",
    "PocError",
    "Priority",
    "RawFormat",
    "RevokeReason",
    "Scanner",
    "ServerLost",
    "Session",
    "SessionType",
    "State",
    "Stats",
    "Talker",
    "Timers",
    "connect",
    "events",
    "printable",
    "sdp",
    "server",
    "sync",
    "tbcp",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
