"""The one state that the screen shows."""

import math
from typing import NamedTuple

from pocclient import State, printable

from ..radio.radio import Radio


class Banner(NamedTuple):
    style: str
    title: str
    detail: str


def banner(radio: Radio, how_to_talk: str) -> Banner:
    session = radio.channel.session
    talker = session.talker
    match session.state:
        case State.HAS_PERMISSION:
            left = session.time_left
            return Banner("on-air", "ON AIR", "" if left is None else f"{_clock(left)} left")
        case State.PENDING_REQUEST:
            return Banner("waiting", "ASKING", "Go on speaking: your words are kept")
        case State.QUEUED:
            ahead = radio.channel.position
            place = "QUEUED" if ahead is None else f"QUEUED, position {ahead + 1}"
            return Banner("waiting", place, f"{talker or 'Someone'} is talking; wait for the tone")
        case State.OFFERED:
            return Banner("waiting", "YOUR TURN", f"The floor is offered to you. {how_to_talk}")
        case State.RINGING:
            return Banner("waiting", f"INCOMING CALL from {_caller(radio)}", "a accept   x refuse")
        case State.STANDBY:
            return Banner("quiet", "STANDBY", "Waiting for a call")
        case State.RECONNECTING:
            return Banner("trouble", "RECONNECTING", "The server is lost; nothing is sent")
        case State.CLOSED:
            return Banner("quiet", "CALL ENDED", "")
    wait = f"You may talk again in {math.ceil(session.retry_after)} s"
    if talker:
        return Banner("listening", f"{talker} is talking", wait if session.retry_after else "")
    if session.retry_after:
        return Banner("trouble", "WAIT", wait)
    return Banner("free", "FREE", how_to_talk if radio.sound.can_talk else "No microphone")


def _caller(radio: Radio) -> str:
    call = radio.channel.session.call
    who = str(call.inviter) if call and call.inviter else "unknown"
    return f"{who} in {printable(call.group_name)}" if call and call.group_name else who


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(math.ceil(seconds), 60))
