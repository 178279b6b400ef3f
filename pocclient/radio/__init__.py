"""What `poc talk` does, for your own program: sessions and sound on a thread of their own.

with Radio("192.168.1.20", name="Gate") as radio:
    button.when_pressed, button.when_released = radio.press, radio.release
    for event in radio.events():
        print(event)
"""

from .events import DeviceChanged, Failed, Heard
from .options import Channel, ChannelOptions, RadioOptions
from .radio import Radio
from .recorder import Recorder, Recording
from .status import BurstStatus, ChannelStatus, Status
from .threads import Pending, Reader
from .voice import VoiceProcessor

__all__ = [
    "BurstStatus",
    "Channel",
    "ChannelOptions",
    "ChannelStatus",
    "DeviceChanged",
    "Failed",
    "Heard",
    "Pending",
    "Radio",
    "RadioOptions",
    "Reader",
    "Recorder",
    "Recording",
    "Status",
    "VoiceProcessor",
]
