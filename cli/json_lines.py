"""`poc talk --json`: commands on standard input, events on standard output."""

import asyncio
import contextlib
import dataclasses
import json
import logging
import re
import threading
from collections.abc import Callable
from enum import Enum
from typing import Any

from pocclient import Talker, events, printable

from ..control import MAX_LINE
from ..output import Output
from . import commands
from .keying import Vox
from .radio import Channel, Radio
from .suspending import releasing_on_suspend

logger = logging.getLogger(__name__)


def event_name(kind: type[events.Event]) -> str:
    return re.sub("(?<=.)(?=[A-Z])", "_", kind.__name__).lower()


def event_object(event: events.Event) -> dict[str, Any]:
    values: dict[str, Any] = {"event": event_name(type(event))} | _plain(event)
    if isinstance(event, events.Denied | events.Revoked):
        values |= {"code": int(event.reason), "message": event.reason.sentence}
    return values


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Enum):
        return value.name.lower()
    return round(value, 3) if isinstance(value, float) else value


def _overflow(missed: int) -> str:
    return json.dumps(event_object(events.Overflow("output", missed)))


async def run(radio: Radio) -> None:
    loop = asyncio.get_running_loop()

    def from_thread(function: Callable[..., object], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(function, *arguments)

    def on_event(channel: Channel, event: events.Event) -> None:
        report = event_object(event) | {"channel": channel.label}
        if isinstance(event, events.Joined):
            me: Talker = channel.session.me
            report["me"] = _plain(me)
        output.write(json.dumps(report))

    def on_report(report: dict[str, Any]) -> None:
        if "message" in report:
            logger.warning("%s", printable(report["message"]))
        output.write(json.dumps(report))

    def on_line(line: str) -> None:
        if not radio.quitting.is_set() and (reply := commands.execute(radio, line)):
            on_report(reply)
        taken.release()

    def read_commands() -> None:
        # Unbuffered, since Python cannot exit while a thread waits inside a buffered stdin.
        with contextlib.suppress(OSError), open(0, "rb", buffering=0, closefd=False) as stdin:
            while line := stdin.readline(MAX_LINE):
                whole = line
                while line and not line.endswith(b"\n"):
                    line = stdin.readline(MAX_LINE)
                taken.acquire()
                # Without its zero bytes and mark, UTF-16 from PowerShell reads as the same text.
                text = whole.replace(b"\0", b"").lstrip(b"\xff\xfe").decode("utf-8-sig", "replace")
                from_thread(on_line, text)
        # Whoever was in control is gone, and cannot release any more.
        from_thread(radio.quitting.set)

    taken = threading.Semaphore()
    with contextlib.closing(
        Output(1, _overflow, lambda: from_thread(radio.quitting.set))
    ) as output:
        radio.on_event, radio.on_report = on_event, on_report
        if radio.values["mode"] == "vox":
            radio.sound.on_audio = Vox(radio).hear
        async with radio.running(), commands.control_socket(radio):
            threading.Thread(target=read_commands, daemon=True).start()
            with releasing_on_suspend(radio):
                await radio.quitting.wait()
    if output.error and not isinstance(output.error, BrokenPipeError):
        raise output.error
