"""The text commands that `poc talk --json` and `poc ctl` share."""

import asyncio
import contextlib
import dataclasses
import json
import os
from collections.abc import AsyncIterator
from typing import Any

import click

import pocclient

from .. import control
from ..config.settings import PRIORITIES
from .radio import NO_MICROPHONE, Radio

USAGE = (
    "press [PRIORITY], release, toggle, priority PRIORITY, for USER [PRIORITY], channel NAME, "
    "accept, refuse, busy, call URI..., hangup, status, quit"
)
MAX_CONTROLLERS = 8


def execute(radio: Radio, line: str) -> dict[str, Any] | None:
    """Carry out one command, and return its reply if it has one."""
    word, *arguments = line.split() or [""]
    session = radio.channel.session
    labels = [channel.label.casefold() for channel in radio.channels]
    keys = word.lower() == "press" or (word.lower() == "toggle" and not radio.keyed)
    if keys and not radio.sound.can_talk:
        return _error(NO_MICROPHONE)
    match word.lower(), *arguments:
        case ("",):
            pass
        case ("press",):
            radio.press()
        case "press", level if level.lower() in PRIORITIES:
            radio.press(level.lower())
        case ("release",):
            radio.release()
        case ("toggle",):
            radio.toggle()
        case "priority", level if level.lower() in PRIORITIES:
            radio.set_priority(level.lower())
        case "for", user, *level if len(level) < 2:
            who = int(user) if user.isdecimal() else user
            priority: Any = level[0].lower() if level else None
            radio.attempt(session.request_for(who, priority=priority))
        case "channel", label:
            if label.casefold() not in labels:
                return _error(f"There is no channel {label!r}. Choose from {', '.join(labels)}.")
            radio.select(labels.index(label.casefold()))
        case ("accept",):
            session.accept()
        case ("refuse" | "busy" as how,):
            session.refuse(busy=how == "busy")
        case "call", *targets if targets:
            radio.attempt(session.dial(*targets))
        case ("hangup",):
            radio.attempt(session.hang_up())
        case ("status",):
            return status(radio)
        case ("quit",):
            radio.quitting.set()
        case _:
            return _error(f"Cannot do {line.strip()[:80]!r}. The commands are: {USAGE}.")
    return None


def status(radio: Radio) -> dict[str, Any]:
    session = radio.channel.session
    return {
        "event": "status",
        "channel": radio.channel.label,
        "state": session.state.value,
        "keyed": radio.keyed,
        "priority": radio.channel.priority,
        "talker": session.talker and dataclasses.asdict(session.talker),
        "members": [dataclasses.asdict(member) for member in session.members],
        "time_left": session.time_left,
        "retry_after": session.retry_after,
        "underruns": radio.sound.underruns,
        "stats": dataclasses.asdict(session.stats),
        "pid": os.getpid(),
    }


@contextlib.asynccontextmanager
async def control_socket(radio: Radio) -> AsyncIterator[None]:
    """Take commands from `poc ctl` for the block. The radio works without, if it must."""
    connected: set[asyncio.StreamWriter] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connected.add(writer)
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
            if len(connected) <= MAX_CONTROLLERS:
                # The sender waits for this, so a command cannot lie in wait while we are stopped.
                writer.write(b"ready\n")
                line = await asyncio.wait_for(reader.readline(), 3)
                reply = await _execute_now(radio, line.decode(errors="replace"))
                writer.write(json.dumps(reply).encode() + b"\n")
        connected.discard(writer)

    with contextlib.ExitStack() as cleanup:
        try:
            path = control.socket_folder() / f"{os.getpid()}.sock"
            server = await asyncio.start_unix_server(serve, path, limit=control.MAX_LINE)
            cleanup.callback(path.unlink, missing_ok=True)
            cleanup.callback(server.close)
            path.chmod(0o600)
        except (click.ClickException, OSError) as error:
            radio.complain(f"`poc ctl` will not work: {error}")
        yield


async def _execute_now(radio: Radio, line: str) -> dict[str, Any]:
    """As `execute`, but a failure to hang up goes to whoever asked."""
    if line.split() != ["hangup"]:
        return execute(radio, line) or {"event": "ok"}
    try:
        await radio.channel.session.hang_up()
    except pocclient.PocError as error:
        return _error(str(error))
    return {"event": "ok"}


def _error(message: str) -> dict[str, Any]:
    return {"event": "error", "message": pocclient.printable(message)}
