"""poc say"""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Iterator
from typing import Any, BinaryIO

import click

import pocclient
from pocclient import events

from .. import espeak
from ..config import settings
from ..joining import join
from ..running import Failure, reporting_errors, run

PIPE_PATIENCE = 0.1
"""A pipe that is silent for longer is live: be in the group by the time that it speaks."""
TICK = 0.1


@click.command()
@click.argument("target", shell_complete=settings.complete_channel)
@click.argument("file", required=False, type=click.Path(allow_dash=True, readable=False))
@settings.options(settings.SAYING, settings.RAW, settings.SESSION)
def say(target: str, file: str | None, **_: Any) -> None:
    """Say an audio FILE (- for standard input), or --text, to the group at TARGET."""
    values = settings.Config().resolve(target)
    with reporting_errors():
        is_raw = file == "-" or (file is not None and "raw" in values.given)
        raw = pocclient.RawFormat(values.raw) if values.raw and is_raw else None
    with _source(values, file) as source:
        pieces = raw.decode(source) if raw else pocclient.Audio.stream(source)
        may_be_live = file is not None and not os.path.isfile(0 if file == "-" else file)
        seconds = run(_say(values, pieces, may_be_live), also_on_suspend=True)
    if seconds is None:
        raise Failure("Interrupted; the floor was released.")
    with reporting_errors():
        click.echo(f"Sent {seconds:.1f} s.")


@contextlib.contextmanager
def _source(values: settings.Settings, file: str | None) -> Iterator[str | BinaryIO]:
    if file is not None and "text" in values.given:
        raise click.UsageError("Give a FILE or --text, not both.")
    if file is None:
        if values.text is None:
            raise click.UsageError("Give a FILE to say, - for standard input, or --text.")
        with espeak.speaking(values.text) as speech:
            yield speech
    elif file != "-":
        yield file
    elif os.isatty(0):
        raise Failure("Standard input is a terminal. Pipe audio into it, or name a file.", 2)
    else:
        # Unbuffered, since Python cannot exit while a thread waits inside a buffered stdin.
        yield os.fdopen(0, "rb", buffering=0, closefd=False)


async def _say(
    values: settings.Settings, pieces: AsyncGenerator[pocclient.Audio, None], may_be_live: bool
) -> float:
    first = asyncio.ensure_future(anext(pieces))
    try:
        # Read before joining, so that a bad file troubles nobody.
        await asyncio.wait([first], timeout=PIPE_PATIENCE if may_be_live else None)
        if first.done():
            first.result()
        async with join(values) as session:
            if session.state is pocclient.State.STANDBY:
                await _wait_for_call(session)
            with _progress(session):
                return await session.say(_chain(first, pieces), whole=values.whole)
    finally:
        first.cancel()
        await asyncio.gather(first, return_exceptions=True)
        await pieces.aclose()


async def _chain(
    first: Awaitable[pocclient.Audio], rest: AsyncIterator[pocclient.Audio]
) -> AsyncIterator[pocclient.Audio]:
    yield await first
    async for piece in rest:
        yield piece


async def _wait_for_call(session: pocclient.Session) -> None:
    _show("Waiting for a call")
    async for event in session.events():
        if isinstance(event, events.Connected):
            return


@contextlib.contextmanager
def _progress(session: pocclient.Session) -> Iterator[None]:
    async def tick() -> None:
        loop, on_air = asyncio.get_running_loop(), 0.0
        while sys.stderr.isatty():
            before = loop.time()
            await asyncio.sleep(TICK)
            if session.state is pocclient.State.HAS_PERMISSION:
                on_air += loop.time() - before
                _show(f"ON AIR  {on_air:.1f} s")
            elif session.state is pocclient.State.RECONNECTING:
                _show("Reconnecting")
            elif session.state is not pocclient.State.PENDING_RELEASE:
                is_idle = session.state is pocclient.State.NO_PERMISSION and not session.retry_after
                _show("Waiting for sound" if is_idle else "Waiting for the floor")

    ticking = asyncio.create_task(tick())
    try:
        yield
    finally:
        ticking.cancel()
        _show("")


def _show(text: str) -> None:
    if sys.stderr.isatty():
        with contextlib.suppress(OSError):
            click.echo(f"\r{text}\x1b[K", err=True, nl=False)
