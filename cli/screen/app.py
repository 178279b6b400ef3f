"""Joins the radio to the terminal."""

import asyncio
import contextlib
import functools
import gc
import logging
import os
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from prompt_toolkit import Application
from prompt_toolkit.application import in_terminal
from prompt_toolkit.application.current import set_app
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.keys import Keys
from prompt_toolkit.layout import Layout

from pocclient import State, events

from ..config.settings import PRIORITIES
from ..radio import commands
from ..radio.keying import TalkKey, Vox
from ..radio.radio import Channel, Radio
from ..radio.suspending import releasing_on_suspend, suspend
from .canvas import Canvas
from .keys import Key
from .terminal import discard_typeahead, open_terminal, saved_modes
from .view import STYLE, Line, View

REFRESH = 0.07
NOTICE_SECONDS = 8
_KEY_NAMES = {" ": "space", "c-m": "enter", "c-j": "enter", "c-i": "tab"}
_CANCELLED = {
    events.CancelCause.TIMED_OUT: "The server did not answer. Try again.",
    events.CancelCause.DEQUEUED: "You are no longer in the queue. Try again.",
    events.CancelCause.NOT_CONNECTED: "You cannot talk now: there is no call.",
}


class Screen:
    def __init__(self, radio: Radio, greeting: str = "") -> None:
        self._radio = radio
        self._view = View(radio, notice=greeting)
        self._talk_key = TalkKey(radio)
        self._shown: list[Line] = []
        self._notice_timer: asyncio.TimerHandle | None = None
        radio.on_event, radio.on_report = self._on_event, self._on_report
        radio.sound.metering = True
        if radio.values["mode"] == "vox":
            radio.sound.on_audio = Vox(radio).hear
        bindings = KeyBindings()
        bindings.add(Keys.Any)(self._on_typed)
        bindings.add(Keys.BracketedPaste)(lambda event: None)
        self._restore_modes = saved_modes()
        terminal_input, terminal_output = open_terminal(self._on_key)
        self._app: Application[None] = Application(
            Layout(Canvas(self._lines_to_show)),
            style=STYLE,
            key_bindings=bindings,
            full_screen=True,
            input=terminal_input,
            output=terminal_output,
        )
        # Its default bindings would take keys from us, and wait to see what follows Escape.
        self._app._default_bindings = KeyBindings()

    async def run(self) -> None:
        radio = self._radio
        # Drawing must not keep the sound card's threads waiting for the interpreter.
        sys.setswitchinterval(0.001)
        async with radio.running(), commands.control_socket(radio):
            with releasing_on_suspend(radio, self._in_shell), self._catching_stderr():
                # Drawing makes cyclic garbage. A collection that also walked every imported
                # module would stop the sound for 50 ms or more.
                gc.freeze()
                radio.spawn(self._refresh())
                discard_typeahead()
                try:
                    await self._app.run_async(
                        pre_run=lambda: radio.spawn(self._exit_on_quit()),
                        handle_sigint=False,
                        set_exception_handler=False,
                    )
                except EOFError:
                    pass  # The terminal is gone.
                finally:
                    radio.release()

    @contextlib.asynccontextmanager
    async def _in_shell(self) -> AsyncIterator[None]:
        with set_app(self._app):
            async with in_terminal():
                self._restore_modes()
                yield
                discard_typeahead()

    async def _exit_on_quit(self) -> None:
        await self._radio.quitting.wait()
        if self._app.future and not self._app.future.done():
            self._app.exit()

    async def _refresh(self) -> None:
        while True:
            await asyncio.sleep(REFRESH)
            await self._radio.sound.lull()
            if self._lines() != self._shown:
                self._app.invalidate()

    @contextlib.contextmanager
    def _catching_stderr(self) -> Iterator[None]:
        """Keep sound drivers and the log from writing over the screen, and die of our own bugs."""
        loop, root = asyncio.get_running_loop(), logging.getLogger()
        notices = _NoticeHandler(self._show)

        async def crash(error: BaseException) -> None:
            raise error

        def on_error(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
            self._radio.spawn(crash(context.get("exception") or RuntimeError(context["message"])))

        saved = os.dup(2)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        root.addHandler(notices)
        loop.set_exception_handler(on_error)
        try:
            yield
        finally:
            loop.set_exception_handler(None)
            root.removeHandler(notices)
            os.dup2(saved, 2)
            os.close(saved)

    def _lines(self) -> list[Line]:
        rows, columns = self._app.output.get_size()
        return self._view.lines(columns, rows)

    def _lines_to_show(self) -> list[Line]:
        self._shown = self._lines()
        return self._shown

    def _on_typed(self, event: KeyPressEvent) -> None:
        key = event.key_sequence[0].key
        name = key.value if isinstance(key, Keys) else key.lower()
        self._on_key(Key(_KEY_NAMES.get(name, name)))

    def _on_key(self, key: Key) -> None:
        if key.name == self._radio.values["key"]:
            self._talk_key.stroke(key.stroke)
        elif key.stroke in ("press", "typed") or (key.stroke == "repeat" and key.name in "+-="):
            self._actions().get(key.name, lambda: None)()
        self._app.invalidate()

    def _actions(self) -> dict[str, Callable[[], object]]:
        radio, sound, view = self._radio, self._radio.sound, self._view
        following = PRIORITIES[(PRIORITIES.index(radio.channel.priority) + 1) % len(PRIORITIES)]
        return {
            "kitty": lambda: setattr(view, "kitty", True),
            "focus-lost": self._lose_focus,
            "p": lambda: radio.set_priority(following),
            "m": self._toggle_mute,
            "t": lambda: setattr(sound, "tones", not sound.tones),
            "-": lambda: setattr(sound, "volume", max(0, sound.volume - 10)),
            **dict.fromkeys("+=", lambda: setattr(sound, "volume", min(200, sound.volume + 10))),
            "r": radio.replay,
            **{str(n + 1): functools.partial(radio.replay, n) for n in range(9)},
            "s": lambda: sound.overlay(None),
            "tab": lambda: radio.select(radio.channels.index(radio.channel) + 1),
            "a": radio.channel.session.accept,
            "x": self._end_call,
            **dict.fromkeys(("?", "h", "f1"), lambda: setattr(view, "helping", not view.helping)),
            **dict.fromkeys(("q", "c-c", "c-d"), radio.quitting.set),
            "c-z": lambda: radio.spawn(suspend(radio, self._in_shell, whole_job=True)),
            "c-l": self._app.renderer.clear,
        }

    def _lose_focus(self) -> None:
        if self._radio.keyed:
            self._show("Released, because the window lost the focus.")
        self._talk_key.let_go()

    def _toggle_mute(self) -> None:
        self._radio.sound.muted ^= True
        self._radio.sound.overlay(None)

    def _end_call(self) -> None:
        session = self._radio.channel.session
        if session.state is State.RINGING:
            session.refuse()
        else:
            self._radio.attempt(session.hang_up())

    def _on_event(self, channel: Channel, event: events.Event) -> None:
        match event:
            case events.Denied(reason, phrase):
                self._show(f"Denied: {reason.sentence} {phrase}")
            case events.Revoked(reason):
                self._show(f"Revoked: {reason.sentence}")
            case events.Cancelled(cause) if cause in _CANCELLED:
                self._show(_CANCELLED[cause])
            case events.Granted():
                self._show("")
            case events.IncomingCall() if not self._radio.keyed:
                self._radio.select(self._radio.channels.index(channel))
        self._app.invalidate()

    def _on_report(self, report: dict[str, Any]) -> None:
        if "message" in report:
            self._show(report["message"])

    def _show(self, notice: str) -> None:
        self._view.notice = notice
        if self._notice_timer:
            self._notice_timer.cancel()
        if notice:
            loop = asyncio.get_running_loop()
            self._notice_timer = loop.call_later(NOTICE_SECONDS, self._show, "")


class _NoticeHandler(logging.Handler):
    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._show = show
        self._loop = asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        self._loop.call_soon_threadsafe(self._show, record.getMessage())
