"""The events that a radio has beside those of its sessions."""

from dataclasses import dataclass

from ..events import Event
from .recorder import Recording


@dataclass(frozen=True)
class Heard(Event):
    """A burst has ended, and has been recorded if that was asked for."""

    recording: Recording


@dataclass(frozen=True)
class DeviceChanged(Event):
    """The "microphone", "speaker", "button" or "busy line" was lost, or is back."""

    device: str
    working: bool
    message: str


@dataclass(frozen=True)
class Failed(Event):
    """A request or a recording failed. The radio goes on."""

    message: str
