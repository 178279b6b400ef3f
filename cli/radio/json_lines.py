"""`poc talk --json`: commands on standard input, events on standard output."""

import asyncio
import contextlib
import dataclasses
import json
import os
import queue
import re
import threading
from collections.abc import Callable
from enum import Enum
from typing import Any

from pocclient import Talker, events

from ..control import MAX_LINE
from ..running import note
from . import commands
from .keying import Vox
from .radio import Channel, Radio
from .suspending import releasing_on_suspend

MAX_UNREAD = 1000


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


class Output:
    """Writes from a thread, so that a reader who stalls cannot keep the microphone keyed."""

    def __init__(self, on_closed: Callable[[], object]) -> None:
        self._lines: queue.Queue[bytes | None] = queue.Queue(MAX_UNREAD)
        self.error: OSError | None = None
        self._missed = 0
        self._on_closed = on_closed
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, report: dict[str, Any]) -> None:
        try:
            if self._missed:
                self._put(event_object(events.Overflow("output", self._missed)))
                self._missed = 0
            self._put(report)
        except queue.Full:
            self._missed += 1

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=1)
        self._thread.join(1)

    def _put(self, report: dict[str, Any]) -> None:
        self._lines.put_nowait(json.dumps(report).encode() + b"\n")

    def _drain(self) -> None:
        try:
            for line in iter(self._lines.get, None):
                while line:
                    line = line[os.write(1, line) :]
        except OSError as error:
            self.error = error
            self._on_closed()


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
        output.write(report)

    def on_report(report: dict[str, Any]) -> None:
        if "message" in report:
            note(report["message"])
        output.write(report)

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
    with contextlib.closing(Output(lambda: from_thread(radio.quitting.set))) as output:
        radio.on_event, radio.on_report = on_event, on_report
        if radio.values["mode"] == "vox":
            radio.sound.on_audio = Vox(radio).hear
        async with radio.running(), commands.control_socket(radio):
            threading.Thread(target=read_commands, daemon=True).start()
            with releasing_on_suspend(radio):
                await radio.quitting.wait()
    if output.error and not isinstance(output.error, BrokenPipeError):
        raise output.error
