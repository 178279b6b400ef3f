"""The text commands that `poc talk --json` and `poc ctl` share."""

import dataclasses
import os
from typing import Any

from pocclient import InvalidArgument, PocError, Talker, printable
from pocclient.radio import Pending, Radio

from .config.settings import ANSWERS, PRIORITIES

Reply = dict[str, Any]

USAGE = (
    "press [PRIORITY], release, toggle, priority PRIORITY, for USER [PRIORITY], channel NAME, "
    "accept, refuse, busy, call URI..., hangup, alert USER [TEXT], answer accept|ask|refuse, "
    "do-not-disturb on|off, volume PERCENT [TALKER], status, quit"
)


def execute(radio: Radio, line: str) -> Reply | Pending[Any] | None:
    """Carry out one command. Return its reply, or the request that it made, if there is one."""
    try:
        result = _dispatch(radio, line)
    except PocError as refusal:
        return error(str(refusal))
    radio.status  # noqa: B018 (it waits its turn, so a flood of commands cannot pile up)
    return result


def _dispatch(radio: Radio, line: str) -> Reply | Pending[Any] | None:
    word, *arguments = line.split() or [""]
    last: Any = arguments[-1].lower() if arguments else None
    match word.lower().replace("_", "-"), *arguments:
        case ("",):
            pass
        case ("press",):
            return radio.press()
        case "press", _ if last in PRIORITIES:
            return radio.press(last)
        case ("release",):
            return radio.release()
        case ("toggle",):
            return radio.toggle()
        case "priority", _ if last in PRIORITIES:
            radio.priority = last
        case "for", user, *level if len(level) < 2:
            who = int(user) if user.isdecimal() else user
            return radio.request_for(who, priority=last if level else None)
        case "channel", _, *_:
            return radio.select(line.split(maxsplit=1)[1].strip())
        case ("accept",):
            return radio.accept()
        case ("refuse" | "busy" as how,):
            return radio.refuse(busy=how == "busy")
        case "call", *targets if targets:
            return radio.dial(*targets)
        case ("hangup",):
            return radio.hang_up()
        case "alert", user, *_:
            return radio.alert(user, text="".join(line.split(maxsplit=2)[2:]).strip())
        case "answer", _ if last in ANSWERS:
            radio.answer = last
        case "do-not-disturb" | "dnd", _ if last in ("on", "off"):
            radio.do_not_disturb = last == "on"
        case "volume", percent if percent.isdecimal():
            radio.volume = int(percent)
        case "volume", percent, *name if percent.isdecimal():
            return radio.set_volume_of(_talker(radio, " ".join(name)), int(percent))
        case ("status",):
            return status(radio)
        case ("quit",):
            radio.close()
        case _:
            return error(f"Cannot do {line.strip()[:80]!r}. The commands are: {USAGE}.")
    return None


def status(radio: Radio) -> Reply:
    now = radio.status
    channel = now.channel
    return {
        "event": "status",
        "channel": channel.label,
        "state": channel.state.value,
        "keyed": now.keyed,
        "priority": channel.priority.name.lower(),
        "talker": channel.talker and dataclasses.asdict(channel.talker),
        "members": [dataclasses.asdict(member) for member in channel.members],
        "time_left": channel.time_left,
        "retry_after": channel.retry_after,
        "do_not_disturb": channel.do_not_disturb,
        "answer": channel.answer,
        "volume": radio.volume,
        "behind": round(now.playing.behind, 3) if now.playing else 0.0,
        "underruns": now.underruns,
        "stats": channel.stats and dataclasses.asdict(channel.stats),
        "pid": os.getpid(),
    }


def error(message: str) -> Reply:
    return {"event": "error", "message": printable(message)}


def _talker(radio: Radio, name: str) -> Talker:
    now = radio.status
    members = (member for channel in now.channels for member in channel.members)
    for talker in (*members, *(burst.talker for burst in now.history)):
        if name.casefold() in (str(talker).casefold(), (talker.uri or "").casefold()):
            return talker
    raise InvalidArgument(f"Nobody here is called {name[:80]!r}. `status` lists the members.")
