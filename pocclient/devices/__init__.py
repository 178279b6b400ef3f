"""Microphones and speakers, for `async with` or a plain `with`.

Each is opened at its own rate and channel count, and served by a thread of its own.
"""

from ..audio.portaudio import Device, devices
from .microphone import Microphone
from .speaker import Speaker

__all__ = ["Device", "Microphone", "Speaker", "devices"]
