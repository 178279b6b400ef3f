"""What the rest of the SDK may know of a Session and its bursts, beyond what applications do."""

from ..audio.pcm import Audio
from .burst import Burst
from .driver import Driver
from .session import Session
from .signalling import CallControl


def driver_of(session: Session) -> Driver:
    return session._driver


def attach_signalling(session: Session, signalling: CallControl) -> None:
    session._signalling = signalling


def is_stale(burst: Burst, now: float) -> bool:
    """Whether the time to play it as if live has passed."""
    reception = burst._reception
    return not reception.mending and now > max(reception.heard_out_at, reception.previous.at) + 2


def recording_of(burst: Burst) -> Audio:
    """All that has come so far. It needs no event loop."""
    return burst._recording()
