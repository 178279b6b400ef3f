"""poc say"""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncIterator
from typing import Any, BinaryIO

import click

import pocclient

from ..config import settings
from ..joining import join
from ..running import Failure, reporting_errors, run


@click.command()
@click.argument("target", shell_complete=settings.complete_channel)
@click.argument("file", type=click.Path(allow_dash=True, readable=False))
@settings.options(settings.SESSION)
def say(target: str, file: str, **_: Any) -> None:
    """Say an audio FILE (- for standard input) to the group at TARGET."""
    values = settings.Config().resolve(target)
    if file == "-" and sys.stdin.isatty():
        raise Failure("Standard input is a terminal. Pipe audio into it, or name a file.", 2)
    # Unbuffered, since Python cannot exit while a thread waits inside a buffered stdin.
    source = os.fdopen(0, "rb", buffering=0, closefd=False) if file == "-" else file
    seconds = run(_say(values, source), also_on_suspend=True)
    if seconds is None:
        raise Failure("Interrupted; the floor was released.")
    with reporting_errors():
        click.echo(f"Sent {seconds:.1f} s.")


async def _say(values: settings.Settings, source: str | BinaryIO) -> float:
    async with contextlib.aclosing(pocclient.Audio.stream(source)) as pieces:
        # Read before joining, so that a bad file troubles nobody.
        first = await anext(pieces)
        async with join(values) as session:
            if session.state is pocclient.State.STANDBY:
                await _wait_for_call(session)
            _show("Waiting for the floor")
            try:
                async with _progress() as floors, session.talk() as floor:
                    floors.append(floor)
                    await floor.write(first)
                    await floor.write(pieces)
            finally:
                _show("")
            return floor.sent


async def _wait_for_call(session: pocclient.Session) -> None:
    _show("Waiting for a call")
    async for event in session.events():
        if isinstance(event, pocclient.events.Connected):
            return


@contextlib.asynccontextmanager
async def _progress() -> AsyncIterator[list[pocclient.Floor]]:
    """Show how much has gone out through the floor that is put in the list."""
    floors: list[pocclient.Floor] = []

    async def tick() -> None:
        while sys.stderr.isatty():
            await asyncio.sleep(0.1)
            for floor in floors:
                _show(f"ON AIR  {floor.sent:.1f} s sent")

    ticking = asyncio.create_task(tick())
    try:
        yield floors
    finally:
        ticking.cancel()


def _show(text: str) -> None:
    if sys.stderr.isatty():
        with contextlib.suppress(OSError):
            click.echo(f"\r{text}\x1b[K", err=True, nl=False)
