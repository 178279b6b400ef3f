"""poc devices"""

import asyncio
import sys

import click

from pocclient import Audio, printable
from pocclient import devices as sound

from .. import miccheck
from ..levels import decibels, meter
from ..running import Failure, note, reporting_errors, run

TEST_SECONDS = 3


@click.command()
@click.option("--test", is_flag=True, help="Record three seconds, and play them back.")
@click.option("--mic", metavar="DEVICE", help="The microphone to test: part of its name.")
@click.option("--speaker", metavar="DEVICE", help="The speaker to play back on, or none.")
def devices(test: bool, mic: str | None, speaker: str | None) -> None:
    """List the sound devices, or test a microphone."""
    if test or mic:
        run(_test(mic, speaker))
        return
    with reporting_errors():
        found = sound.devices()
    if not found:
        note("There are no sound devices. `poc talk` can use --mic FILE and --speaker none.")
        return
    click.echo("  #   in  out    rate  name")
    for device in found:
        roles = {"microphone": device.default_microphone, "speaker": device.default_speaker}
        default = " and ".join(role for role, is_default in roles.items() if is_default)
        click.echo(
            f"{device.index:3}  {device.inputs:3}  {device.outputs:3}  {device.rate:6}  "
            + printable(device.name)
            + (f"  (default {default})" if default else "")
        )


async def _test(mic: str | None, speaker: str | None) -> None:
    blocks: list[Audio] = []
    async with sound.Microphone(mic) as microphone:
        note(f"Speak into {microphone.name!r} for {TEST_SECONDS} seconds.")
        async for block in microphone:
            blocks.append(block)
            if sys.stderr.isatty():
                click.echo(f"\r{meter(decibels(block), 40)}", err=True, nl=False)
            if sum(each.duration for each in blocks) >= TEST_SECONDS:
                break
    if sys.stderr.isatty():
        click.echo("\r\x1b[K", err=True, nl=False)
    check = miccheck.examine(blocks)
    click.echo(f"Loudest {check.loudest:.0f} dBFS, background {check.background:.0f} dBFS.")
    if check.is_silent:
        raise Failure(check.verdict)
    click.echo(check.verdict)
    if speaker != "none":
        async with sound.Speaker(speaker) as output:
            note(f"Playing it back on {output.name!r}.")
            output.overlay(Audio.join(blocks))
            await asyncio.sleep(TEST_SECONDS + 0.3)
