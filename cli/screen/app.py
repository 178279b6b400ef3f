"""Joins the radio to the terminal."""

import asyncio
import contextlib
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from prompt_toolkit.keys import Keys

from pocclient import Priority, State, events
from pocclient.radio import DeviceChanged, Failed, Radio

from ..config.settings import ANSWERS, Settings
from ..operating import make_radio, operate, suspend
from .canvas import Canvas
from .keys import Key
from .talk_key import TalkKey
from .terminal import discard_typeahead, enable_kitty, open_terminal, saved_modes
from .view import View

REFRESH = 0.1
_PRIORITIES = (Priority.NORMAL, Priority.HIGH, Priority.PREEMPTIVE)
_KEY_NAMES = {" ": "space", "c-m": "enter", "c-j": "enter", "c-i": "tab"}
_CANCELLED = {
    events.CancelCause.TIMED_OUT: "The server did not answer. Try again.",
    events.CancelCause.DEQUEUED: "You are no longer in the queue. Try again.",
    events.CancelCause.NOT_CONNECTED: "You cannot talk now: there is no call.",
}


async def run(targets: Sequence[Settings], greeting: str = "") -> None:
    radio = make_radio(targets, "ask")
    screen = Screen(radio, targets[0], greeting)
    await operate(radio, screen, wait=any(each.wait for each in targets))


class Screen:
    """It draws on a thread of its own: a terminal that stalls must not delay a key's release."""

    def __init__(self, radio: Radio, settings: Settings, greeting: str) -> None:
        self._radio, self._talk_key_name = radio, settings.key
        self._view = View(radio, settings)
        self._view.tell(greeting, seconds=float("inf"))
        self._talk_key = TalkKey(radio, settings)
        self._loop = asyncio.get_running_loop()
        self._restore_modes = saved_modes()
        self._input, self._output = open_terminal(self._on_key)
        self._canvas = Canvas(self._output)
        self._drawing = threading.Lock()
        self._changed = threading.Event()
        self._is_showing = False
        self._bug: BaseException | None = None

    def on_event(self, channel: str | None, event: events.Event) -> None:
        match event:
            case events.Denied(reason, phrase):
                self._tell(f"Denied: {reason.sentence} {phrase}")
            case events.Revoked(reason):
                self._tell(f"Revoked: {reason.sentence}")
            case events.Cancelled(cause) if cause in _CANCELLED:
                self._tell(_CANCELLED[cause])
            case events.Released(undelivered) if undelivered:
                self._tell(f"{undelivered:.1f} s of what you said never reached the server.")
            case events.Granted():
                self._tell("")
            case events.IncomingCall() if channel and not self._radio.status.keyed:
                self._radio.select(channel)
            case events.Alerted():
                self._view.add_alert(event)
            case events.Closed(error) if error:
                self._tell(f"{channel}: {error}")
            case Failed(message) | DeviceChanged(message=message):
                self._tell(message)
        self._changed.set()

    def on_waiting(self) -> None:
        pass

    @contextlib.contextmanager
    def attending(self) -> Iterator[None]:
        painter = threading.Thread(target=self._paint, name="screen", daemon=True)
        with self._catching_stderr(), self._input.raw_mode(), self._input.attach(self._read_keys):
            discard_typeahead()
            self._canvas.open()
            self._is_showing = True
            painter.start()
            try:
                yield
            finally:
                self._is_showing = False
                self._changed.set()
                painter.join()
                self._canvas.close()
        if self._bug:
            raise self._bug

    @contextlib.contextmanager
    def in_shell(self) -> Iterator[None]:
        with self._drawing:
            self._canvas.close()
            with self._input.cooked_mode():
                self._restore_modes()
                yield
            discard_typeahead()
            self._canvas.open()
        self._changed.set()

    def _paint(self) -> None:
        try:
            while self._is_showing:
                with self._drawing:
                    self._changed.clear()
                    if self._view.kitty:
                        enable_kitty(self._output)
                    rows, columns = self._output.get_size()
                    self._canvas.draw(self._view.lines(columns, rows), columns)
                self._changed.wait(REFRESH)
        except Exception as error:
            self._die_of(error)

    def _die_of(self, bug: BaseException) -> None:
        self._bug = self._bug or bug
        self._radio.close()

    @contextlib.contextmanager
    def _catching_stderr(self) -> Iterator[None]:
        """Keep sound drivers and the log from writing over the screen, and die of our own bugs."""
        root, notices = logging.getLogger(), _NoticeHandler(self._tell)

        def on_error(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
            self._die_of(context.get("exception") or RuntimeError(context["message"]))

        saved, handlers = os.dup(2), root.handlers
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        root.handlers = [notices]
        self._loop.set_exception_handler(on_error)
        try:
            yield
        finally:
            self._loop.set_exception_handler(None)
            root.handlers = handlers
            os.dup2(saved, 2)
            os.close(saved)

    def _read_keys(self) -> None:
        for press in self._input.read_keys():
            name = press.key.value if isinstance(press.key, Keys) else press.key.lower()
            self._on_key(Key(_KEY_NAMES.get(name, name)))
        if self._input.closed:
            self._radio.close()

    def _on_key(self, key: Key) -> None:
        if key.name == self._talk_key_name:
            self._talk_key.stroke(key.stroke)
        elif key.stroke in ("press", "typed") or (key.stroke == "repeat" and key.name in "+-=[]"):
            self._actions().get(key.name, lambda: None)()
            self._changed.set()

    def _actions(self) -> dict[str, Callable[[], object]]:
        radio, view = self._radio, self._view
        return {
            "kitty": lambda: setattr(view, "kitty", True),
            "focus-lost": self._lose_focus,
            "p": lambda: setattr(radio, "priority", _after(radio.priority, _PRIORITIES)),
            "m": self._toggle_mute,
            "t": lambda: setattr(radio, "tones", not radio.tones),
            "-": lambda: setattr(radio, "volume", _stepped(radio.volume, -10)),
            **dict.fromkeys("+=", lambda: setattr(radio, "volume", _stepped(radio.volume, 10))),
            "[": lambda: self._turn_talker(-10),
            "]": lambda: self._turn_talker(10),
            "r": lambda: self._replay(0),
            **{str(n + 1): functools.partial(self._replay, n) for n in range(9)},
            "s": radio.stop_playing,
            "c": self._clear_alerts,
            "tab": self._next_channel,
            "a": radio.accept,
            "x": self._end_call,
            "d": self._toggle_do_not_disturb,
            "n": self._next_answer,
            **dict.fromkeys(("?", "h", "f1"), lambda: setattr(view, "helping", not view.helping)),
            **dict.fromkeys(("q", "c-c", "c-d"), radio.close),
            "c-z": lambda: suspend(radio, self, whole_job=True),
            "c-l": self._canvas.forget,
        }

    def _lose_focus(self) -> None:
        if self._radio.status.keyed:
            self._tell("Released, because the window lost the focus.")
        self._talk_key.let_go()

    def _toggle_mute(self) -> None:
        self._radio.muted ^= True

    def _turn_talker(self, step: int) -> None:
        status = self._radio.status
        if (burst := status.playing or next(iter(status.history), None)) is None:
            self._tell("[ and ] set the volume of whoever talks, or talked last.")
            return
        percent = _stepped(self._radio.volume_of(burst.talker), step)
        self._radio.set_volume_of(burst.talker, percent)
        self._tell(f"Volume {percent}% for {burst.talker}.")

    def _replay(self, back: int) -> None:
        status = self._radio.status
        if back < len(status.history) and not status.keyed:
            self._radio.replay(back)
            self._tell(f"Replaying {status.history[back].talker}; s stops.")

    def _clear_alerts(self) -> None:
        if self._view.alerts:
            self._view.alerts = ()
            self._radio.stop_playing()

    def _next_channel(self) -> None:
        status = self._radio.status
        self._radio.select(_after(status.channel.label, [c.label for c in status.channels]))

    def _end_call(self) -> None:
        is_ringing = self._radio.status.channel.state is State.RINGING
        self._radio.refuse() if is_ringing else self._radio.hang_up()

    def _toggle_do_not_disturb(self) -> None:
        self._radio.do_not_disturb = is_on = not self._radio.do_not_disturb
        self._tell("Do not disturb: calls are turned away." if is_on else "Calls come in again.")

    def _next_answer(self) -> None:
        self._radio.answer = answer = _after(self._radio.answer, ANSWERS)
        self._tell(f"Incoming calls: {answer}.")

    def _tell(self, notice: str) -> None:
        self._view.tell(notice)
        self._changed.set()


def _after(current: object, choices: Sequence[Any]) -> Any:
    return choices[(choices.index(current) + 1) % len(choices)]


def _stepped(percent: int, step: int) -> int:
    return min(200, max(0, percent + step))


class _NoticeHandler(logging.Handler):
    def __init__(self, tell: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(record.getMessage())
