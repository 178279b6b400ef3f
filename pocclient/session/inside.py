"""What the rest of the SDK may know of a Session, beyond what applications do."""

from .driver import Driver
from .session import Session
from .signalling import CallControl


def driver_of(session: Session) -> Driver:
    return session._driver


def attach_signalling(session: Session, signalling: CallControl) -> None:
    session._signalling = signalling
