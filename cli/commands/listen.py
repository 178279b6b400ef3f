"""poc listen"""

import asyncio
from typing import Any

import click

import pocclient
from pocclient import events

from ..config import settings
from ..joining import join
from ..recorder import Recorder
from ..running import Failure, note, run


@click.command()
@click.argument("target", shell_complete=settings.complete_channel)
@settings.options(settings.RECORDING)
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after this many bursts.")
@settings.options(settings.SESSION)
def listen(target: str, count: int | None, **_: Any) -> None:
    """Record the group at TARGET, and print the name of each burst's WAV file."""
    values = settings.Config().resolve(target)
    if values.record is None:
        raise click.UsageError("Say where to keep the recordings, with --record DIR.")
    problems: set[str] = set()

    def on_error(message: str) -> None:
        problems.add(message)
        note(message)

    run(_listen(values, Recorder(values.record, on_error), count))
    if problems:
        raise Failure("Some bursts could not be recorded.")


async def _listen(values: settings.Settings, recorder: Recorder, count: int | None) -> None:
    async def record(session: pocclient.Session) -> None:
        done = 0
        async for burst in session.bursts():
            if entry := await recorder.record(burst, values.label):
                click.echo(entry["file"])
            if (done := done + 1) == count:
                return

    tasks: list[asyncio.Task[None]] = []
    try:
        async with join(values) as session:
            tasks = [asyncio.create_task(work) for work in (record(session), _narrate(session))]
            await asyncio.shield(tasks[0])
    finally:
        # The session is closed now, so the burst that was under way ends and is indexed.
        await asyncio.gather(*tasks)


async def _narrate(session: pocclient.Session) -> None:
    async for event in session.events():
        match event:
            case events.Joined():
                note("Joined; listening.")
            case events.Reconnecting():
                note("The server is lost; reconnecting.")
            case events.Taken(talker):
                note(f"{talker} is talking.")
            case events.Overflow(stream="bursts"):
                note(f"The disk is too slow: {event.missed} bursts were missed.")
