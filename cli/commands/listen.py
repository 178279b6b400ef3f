"""poc listen"""

import asyncio
import os
from collections.abc import AsyncIterator
from typing import Any

import click

import pocclient
from pocclient import events
from pocclient.radio import Recorder

from ..config import settings
from ..joining import join
from ..rawout import RawOutput
from ..running import Failure, note, notify_ready, reporting_errors, run


@click.command()
@click.argument("target", shell_complete=settings.complete_channel)
@settings.options(settings.RECORDING, settings.RAW)
@click.option("--count", type=click.IntRange(1), metavar="N", help="Stop after this many bursts.")
@settings.options(settings.SESSION)
def listen(target: str, count: int | None, **_: Any) -> None:
    """Record the group at TARGET, and print the name of each burst's WAV file.

    With --raw, its speech goes to standard output as it comes.
    """
    values = settings.Config().resolve(target)
    if values.record is None and values.raw is None:
        raise click.UsageError("Say where the sound goes, with --record DIR or --raw s16:16000.")
    if values.raw is not None and os.isatty(1):
        raise click.UsageError("--raw writes samples. Pipe them into a program, or to a file.")
    with reporting_errors():
        listener = _Listener(values, count)
    run(listener.run())
    if listener.has_failed:
        raise Failure("Some bursts could not be recorded.")


class _Listener:
    def __init__(self, values: settings.Settings, count: int | None) -> None:
        self.has_failed = False
        self._values, self._count = values, count
        self._raw = None if values.raw is None else pocclient.RawFormat(values.raw)
        self._recorder = values.record and Recorder(
            values.record, keep=values.keep, min_length=values.min_length, on_error=self._complain
        )

    async def run(self) -> None:
        recording: list[asyncio.Task[None]] = []
        others: list[asyncio.Task[None]] = []
        try:
            async with join(self._values) as session:
                notify_ready()
                wanted = []
                if self._recorder:
                    work = self._record(self._recorder, session.bursts())
                    recording.append(asyncio.create_task(work))
                    others.append(asyncio.create_task(self._recorder.expire()))
                if self._raw:
                    wanted.append(asyncio.create_task(self._pipe(self._raw, session.bursts())))
                others += [*wanted, asyncio.create_task(_narrate(session))]
                done, _ = await asyncio.wait(
                    recording + wanted, return_when=asyncio.FIRST_EXCEPTION
                )
                for task in done:
                    task.result()
        finally:
            for task in others:
                task.cancel()
            # The session is closed now, so the burst that was under way ends and is indexed.
            await asyncio.gather(*recording, *others, return_exceptions=True)

    async def _record(self, recorder: Recorder, bursts: AsyncIterator[pocclient.Burst]) -> None:
        done = 0
        async for burst in bursts:
            recording = await recorder.record(burst, self._values.label)
            if recording.file:
                click.echo(recording.file, err=self._raw is not None)
            done += recording.duration >= self._values.min_length
            if done == self._count:
                return

    async def _pipe(self, raw: pocclient.RawFormat, bursts: AsyncIterator[pocclient.Burst]) -> None:
        output, done = RawOutput(1), 0
        async for burst in bursts:
            async for data in raw.encode(burst):
                await output.write(data)
            if (done := done + 1) == self._count:
                return

    def _complain(self, message: str) -> None:
        self.has_failed = True
        note(message)


async def _narrate(session: pocclient.Session) -> None:
    async for event in session.events():
        match event:
            case events.Joined():
                note("Joined; listening.")
            case events.Reconnecting():
                note("The server is lost; reconnecting.")
            case events.Taken(talker):
                note(f"{talker} is talking.")
            case events.Alerted(talker, text):
                note(f"{talker} asks you to call back. {text}".strip())
            case events.Overflow(stream="bursts"):
                note(f"The disk or the pipe is too slow: {event.missed} bursts were missed.")
