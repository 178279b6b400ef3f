"""poc demo"""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import click

import pocclient
from pocclient import devices, events
from pocclient.radio import Recorder
from pocclient.server import serve

from ..config import settings
from ..running import Failure, has_terminal, note, run

SAMPLES = Path(__file__).parent.parent / "samples"
GREETING = "Say something, and the parrot says it back."


@click.command()
@click.option("--script", is_flag=True, help="Let two bots talk, with no sound card or screen.")
@click.option("--web", is_flag=True, help="Talk to the parrot from a browser.")
@click.option(
    "--out",
    type=settings.FILE,
    default="poc-demo",
    metavar="DIR",
    show_default=True,
    help="Where the script keeps what was heard.",
)
@settings.options({key: settings.RADIO[key] for key in ("mic", "speaker", "mode", "key")})
def demo(script: bool, web: bool, out: Path, **_: Any) -> None:
    """Hear your own voice come back from a parrot, through a server on this machine."""
    if web and script:
        raise click.UsageError("Choose --web or --script.")
    if web:
        run(_in_a_browser())
        return
    if not script:
        values = settings.Config().resolve("parrot")
        if (obstacle := _obstacle(values)) is None:
            run(_with_parrot(values))
            return
        note(f"{obstacle} Two bots will talk instead.")
    run(_conversation(out))


def _obstacle(values: settings.Settings) -> str | None:
    if not has_terminal():
        return "There is no terminal."
    if values.mic and values.speaker:
        return None
    try:
        found = devices.devices()
    except pocclient.AudioError as error:
        return str(error)
    if not any(device.inputs for device in found) or not any(device.outputs for device in found):
        return "There is no microphone and speaker."
    return None


async def _with_parrot(values: settings.Settings) -> None:
    from ..screen import app

    async with _parrot_group() as address:
        # The user's own settings for a session are meant for other servers.
        plain: dict[str, Any] = {key: setting.default for key, setting in settings.SESSION.items()}
        del plain["name"]
        ours = dataclasses.replace(values, **plain, target=address)
        await app.run([ours], GREETING)


async def _in_a_browser() -> None:
    from pocclient import web

    async with _parrot_group() as address, web.serve(address, port=0, title="Parrot") as gateway:
        note(f"Open this in a browser. {GREETING} Ctrl-C quits.")
        click.echo(gateway.url)
        await asyncio.Event().wait()


@contextlib.asynccontextmanager
async def _parrot_group() -> AsyncIterator[str]:
    async with serve(port=0) as server, pocclient.connect(server.address, name="Parrot") as parrot:
        repeating = asyncio.create_task(_repeat(parrot))
        try:
            yield server.address
        finally:
            repeating.cancel()


async def _repeat(parrot: pocclient.Session) -> None:
    async for burst in parrot.bursts():
        with contextlib.suppress(pocclient.FloorError):
            await parrot.say(await burst.audio())


async def _conversation(out: Path) -> None:
    def fail(message: str) -> None:
        raise Failure(message.removesuffix(" The call goes on."))

    recorder = Recorder(out, on_error=fail)
    started = time.monotonic()

    def show(who: str, text: str) -> None:
        click.echo(f"{time.monotonic() - started:5.2f} s  {who:<9} {text}")

    async def narrate(session: pocclient.Session) -> None:
        async for event in session.events():
            if text := _narration(event, listening=session is listener):
                show(str(session.me), text)

    async def record(bursts: AsyncIterator[pocclient.Burst]) -> None:
        async for burst in bursts:
            kept = await recorder.record(burst, "demo")
            show("Listener", f"saved {kept.duration} s of {burst.talker} as {kept.file}")

    async with (
        asyncio.TaskGroup() as tasks,
        serve(port=0) as server,
        pocclient.connect(server.address, name="Listener") as listener,
        pocclient.connect(server.address, name="Base") as base,
        pocclient.connect(server.address, name="Rover") as rover,
    ):
        for session in (listener, base, rover):
            tasks.create_task(narrate(session))
        tasks.create_task(record(listener.bursts()))
        call = tasks.create_task(base.say(SAMPLES / "call.flac"))
        await asyncio.sleep(2)
        await asyncio.gather(call, rover.say(SAMPLES / "reply.flac"))
        await base.say(SAMPLES / "end.flac")


def _narration(event: events.Event, *, listening: bool) -> str | None:
    match event:
        case events.Joined():
            return "joined"
        case events.Requested():
            return "requested the floor"
        case events.Queued():
            return "queued: someone is talking"
        case events.Granted():
            return "granted: on air"
        case events.Released():
            return "released the floor"
        case events.Taken(talker) if listening:
            return f"taken: {talker} is talking"
        case events.Idle() if listening:
            return "idle: the floor is free"
    return None
