"""`poc talk --json`: commands on standard input, events on standard output."""

import asyncio
import contextlib
import dataclasses
import json
import logging
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any

from pocclient import events, printable
from pocclient.radio import DeviceChanged, Failed, Heard, Radio

from . import orders
from .config.settings import Settings
from .control import MAX_LINE
from .operating import make_radio, operate
from .output import Output

logger = logging.getLogger(__name__)

_NAMES: dict[type[events.Event], str] = {Heard: "burst", DeviceChanged: "device", Failed: "error"}


def event_name(kind: type[events.Event]) -> str:
    return _NAMES.get(kind) or re.sub("(?<=.)(?=[A-Z])", "_", kind.__name__).lower()


def event_object(event: events.Event) -> dict[str, Any]:
    match event:
        case Heard(recording):
            values = recording.to_json()
        case events.Closed(error):
            values = {"message": error and str(error)}
        case events.Denied(reason) | events.Revoked(reason):
            values = _plain(event) | {"code": int(reason), "message": reason.sentence}
        case _:
            values = _plain(event)
    return {"event": event_name(type(event))} | values


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Enum):
        return value.name.lower()
    return round(value, 3) if isinstance(value, float) else value


def _overflow(missed: int) -> str:
    return json.dumps(event_object(events.Overflow("output", missed)))


async def run(targets: Sequence[Settings]) -> None:
    radio = make_radio(targets, "accept")
    with contextlib.closing(Output(1, _overflow, radio.close)) as output:
        front_end = JsonLines(radio, output, reads=targets[0].stdin)
        await operate(radio, front_end, wait=any(each.wait for each in targets))
    if output.error and not isinstance(output.error, BrokenPipeError):
        raise output.error


class JsonLines:
    def __init__(self, radio: Radio, output: Output, *, reads: bool) -> None:
        self._radio, self._output = radio, output
        self._loop = asyncio.get_running_loop()
        self._is_unread = reads
        self._has_waited = False

    def on_event(self, channel: str | None, event: events.Event) -> None:
        report = event_object(event) | ({} if channel is None else {"channel": channel})
        if isinstance(event, events.Joined):
            channels = self._radio.status.channels
            report["me"] = _plain(next(each.me for each in channels if each.label == channel))
        self._write(report)

    def on_waiting(self) -> None:
        # A press must be refused now, not kept until the server comes.
        self._has_waited = True
        if not sys.stdin.isatty():  # A password may yet be asked for there.
            self._start_reading()

    @contextlib.contextmanager
    def attending(self) -> Iterator[None]:
        if self._has_waited and sys.stdin.isatty():
            from .screen.terminal import discard_typeahead

            discard_typeahead()
        self._start_reading()
        yield

    def in_shell(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    def _write(self, report: dict[str, Any]) -> None:
        if report["event"] in ("device", "error"):
            logger.warning("%s", printable(report["message"]))
        self._output.write(json.dumps(report))

    def _start_reading(self) -> None:
        if self._is_unread:
            self._is_unread = False
            threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        try:
            with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: the loop has closed.
                for line in _lines():
                    done = threading.Event()
                    self._loop.call_soon_threadsafe(self._obey, line, done)
                    done.wait()
        finally:
            # Whoever was in control is gone, and cannot release any more.
            self._radio.close()

    def _obey(self, line: str, done: threading.Event) -> None:
        try:
            if isinstance(reply := orders.execute(self._radio, line), dict):
                self._write(reply)
        finally:
            done.set()


def _lines() -> Iterator[str]:
    # Unbuffered, since Python cannot exit while a thread waits inside a buffered stdin.
    with open(0, "rb", buffering=0, closefd=False) as stdin:
        while whole := stdin.readline(MAX_LINE):
            rest = whole
            while rest and not rest.endswith(b"\n"):
                rest = stdin.readline(MAX_LINE)
            # Without its zero bytes and mark, UTF-16 from PowerShell reads as the same text.
            yield whole.replace(b"\0", b"").lstrip(b"\xff\xfe").decode("utf-8-sig", "replace")
