"""The one state that the screen shows."""

import math
from typing import NamedTuple

from pocclient import Call, State, printable
from pocclient.radio import Status


class Banner(NamedTuple):
    style: str
    title: str
    detail: str


def banner(status: Status, how_to_talk: str) -> Banner:
    channel = status.channel
    match channel.state:
        case State.HAS_PERMISSION:
            left = channel.time_left
            return Banner("on-air", "ON AIR", "" if left is None else f"{_clock(left)} left")
        case State.PENDING_REQUEST:
            return Banner("waiting", "ASKING", "Go on speaking: your words are kept")
        case State.QUEUED:
            ahead = channel.position
            place = "QUEUED" if ahead is None else f"QUEUED, position {ahead + 1}"
            who = channel.talker or "Someone"
            return Banner("waiting", place, f"{who} is talking; wait for the tone")
        case State.OFFERED:
            return Banner("waiting", "YOUR TURN", how_to_talk)
        case State.RINGING:
            caller = _caller(channel.call)
            return Banner("waiting", f"INCOMING CALL from {caller}", "a accept   x refuse")
        case State.STANDBY if channel.dialling:
            return Banner("waiting", "CALLING", printable(", ".join(channel.dialling)))
        case State.STANDBY:
            waits = "Do not disturb" if channel.do_not_disturb else "Waiting for a call"
            return Banner("quiet", "STANDBY", waits)
        case State.RECONNECTING:
            return Banner("trouble", "RECONNECTING", "The server is lost; nothing is sent")
        case State.CLOSED if channel.error:
            return Banner("trouble", "CLOSED", str(channel.error))
        case State.CLOSED:
            return Banner("quiet", "CALL ENDED", "")
    return _while_listening(status, how_to_talk)


def _while_listening(status: Status, how_to_talk: str) -> Banner:
    channel, playing = status.channel, status.playing
    if playing and playing.late:
        when = f"{playing.started.astimezone():%H:%M:%S}"
        more = f", {status.waiting} more" if status.waiting else ""
        return Banner("listening", f"MISSED: {playing.talker}", f"Late from {when}{more}; s skips")
    if playing and playing.behind:
        behind = f"Catching up: {playing.behind:.1f} s behind"
        return Banner("listening", f"{playing.talker} is talking", behind)
    wait = f"You may talk again in {math.ceil(channel.retry_after)} s"
    if channel.talker:
        return Banner("listening", f"{channel.talker} is talking", wait * bool(channel.retry_after))
    if channel.retry_after:
        return Banner("trouble", "WAIT", wait)
    return Banner("free", "FREE", how_to_talk if status.can_talk else "No microphone")


def _caller(call: Call | None) -> str:
    who = str(call.inviter) if call and call.inviter else "unknown"
    return f"{who} in {printable(call.group_name)}" if call and call.group_name else who


def _clock(seconds: float) -> str:
    return "{}:{:02}".format(*divmod(math.ceil(seconds), 60))
