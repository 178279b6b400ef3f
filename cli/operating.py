"""What the screen and the JSON mode share: a radio's life, `poc ctl`, and being suspended."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import gc
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, Protocol

import click
import platformdirs

from pocclient import events
from pocclient.radio import Channel, ChannelOptions, Failed, Pending, Radio

from . import control, orders
from .config.settings import Settings
from .joining import ask_password, connect_options
from .running import SUSPEND_SIGNALS, handling, note, notify_ready

MAX_CONTROLLERS = 8
PATIENCE = 2.0
"""How long a join, or a request from `poc ctl`, may take before we go on without it."""


class FrontEnd(Protocol):
    def on_event(self, channel: str | None, event: events.Event) -> None: ...

    def on_waiting(self) -> None:
        """The server is not there yet."""

    def attending(self) -> AbstractContextManager[None]:
        """Take the user's input, for as long as the radio is open."""

    def in_shell(self) -> AbstractContextManager[None]:
        """Give the terminal back while we are suspended."""


def make_radio(targets: Sequence[Settings], answer: Literal["accept", "ask"]) -> Radio:
    """The first target's sound and key settings apply to all."""
    first = targets[0]
    return Radio(
        *(_channel(each, number, answer) for number, each in enumerate(targets, 1)),
        mic=first.mic,
        speaker=first.speaker,
        volume=first.volume,
        talker_volumes=platformdirs.user_state_path("pocclient") / "volumes.json",
        tones=first.tones,
        agc=first.agc,
        denoise=first.denoise,
        mode=first.mode,
        button=first.button,
        busy=first.busy,
        vox_threshold=first.vox_threshold,
        vox_hang=first.vox_hang,
    )


def _channel(settings: Settings, number: int, answer: Literal["accept", "ask"]) -> Channel:
    loop = asyncio.get_running_loop()

    async def prompt(target: str) -> str:
        return ask_password(target)

    def ask(target: str) -> str:
        # On this thread, which is the one that signals reach.
        return asyncio.run_coroutine_threadsafe(prompt(target), loop).result()

    if settings.pcap and number > 1:
        pcap = settings.pcap.with_stem(f"{settings.pcap.stem}-{number}")
        settings = dataclasses.replace(settings, pcap=pcap)
    options: ChannelOptions = {
        **connect_options(settings),
        "password_file": None,  # It has been read already.
        "ask_password": ask if sys.stdin.isatty() else None,
        "answer": settings.answer or answer,
        "talk_limit": settings.talk_limit,
        "record": settings.record,
        "keep": settings.keep,
        "min_length": settings.min_length,
    }
    return Channel(settings.target, label=settings.label, **options)


async def operate(radio: Radio, front_end: FrontEnd, *, wait: bool) -> None:
    """Run until the radio closes, and raise what closed it. However this ends, we are unkeyed."""

    async def follow() -> None:
        async for channel, event in radio.labelled_events():
            front_end.on_event(channel, event)

    following = asyncio.create_task(follow())
    async with contextlib.AsyncExitStack() as attended:
        try:
            await attended.enter_async_context(_control_socket(radio, front_end))
            opening = radio.open()
            if wait and not await _within(PATIENCE, opening):
                absent = [each.label for each in radio.status.channels if each.stats is None]
                note(f"Waiting for {', '.join(absent)}.")
                front_end.on_waiting()
            await _within(None, opening)
            if not opening.exception():
                # A collection that walked every imported module would stop the sound.
                gc.freeze()
                attended.enter_context(handling(SUSPEND_SIGNALS, lambda: suspend(radio, front_end)))
                attended.enter_context(front_end.attending())
                notify_ready()
            await asyncio.wait([following])
        finally:
            # Before the terminal is put back, since that can block.
            await _within(None, radio.close())
            await following


def suspend(radio: Radio, front_end: FrontEnd, *, whole_job: bool = False) -> None:
    """Release, then stop until the shell continues us. No input is taken meanwhile.

    A key read in raw mode signals nobody, so for it we must stop the `whole_job` ourselves.
    """
    if sys.platform == "win32":
        front_end.on_event(None, Failed("Windows cannot suspend a program. Quit with q."))
    else:
        concurrent.futures.wait([radio.release(discard=True)], 0.6)
        with front_end.in_shell():
            os.kill(0 if whole_job else os.getpid(), signal.SIGSTOP)


async def _within(seconds: float | None, request: Pending[Any]) -> bool:
    """Whether it ends in time, well or badly. The radio's events tell of a failure."""
    waiting = asyncio.wrap_future(request)
    waiting.add_done_callback(lambda _: waiting.cancelled() or waiting.exception())
    await asyncio.wait([waiting], timeout=seconds)
    return request.done()


@contextlib.asynccontextmanager
async def _control_socket(radio: Radio, front_end: FrontEnd) -> AsyncIterator[None]:
    """Take commands from `poc ctl` for the block. The radio works without, if it must."""
    connected: set[asyncio.StreamWriter] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connected.add(writer)
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
            if len(connected) <= MAX_CONTROLLERS:
                # The sender waits for this, so a command cannot lie in wait while we are stopped.
                writer.write(b"ready\n")
                line = await asyncio.wait_for(reader.readline(), 3)
                reply = await _answer(radio, line.decode(errors="replace"))
                writer.write(json.dumps(reply).encode() + b"\n")
        connected.discard(writer)

    with contextlib.ExitStack() as cleanup:
        if sys.platform != "win32":
            try:
                path = control.socket_folder() / f"{os.getpid()}.sock"
                server = await asyncio.start_unix_server(serve, path, limit=control.MAX_LINE)
                cleanup.callback(path.unlink, missing_ok=True)
                cleanup.callback(server.close)
                path.chmod(0o600)
            except (click.ClickException, OSError) as error:
                front_end.on_event(None, Failed(f"`poc ctl` will not work: {error}"))
        yield


async def _answer(radio: Radio, line: str) -> orders.Reply:
    """Whoever asked hears of a failure, but need not wait for the floor."""
    result = orders.execute(radio, line)
    if not isinstance(result, Pending):
        return result or {"event": "ok"}
    keys = line.split()[0].lower() in ("press", "release")
    if await _within(0 if keys else PATIENCE, result) and (failure := result.exception()):
        return orders.error(str(failure))
    return {"event": "ok"}
