"""poc talk"""

import os
import sys
from typing import Any

import click

from ..config import settings
from ..radio import json_lines
from ..radio.radio import Radio
from ..running import Failure, run


@click.command()
@click.argument(
    "targets",
    nargs=-1,
    required=True,
    metavar="TARGET...",
    shell_complete=settings.complete_channel,
)
@click.option("--json", "as_json", is_flag=True, help="No screen: read commands, write events.")
@settings.options(settings.RADIO, settings.RECORDING, settings.SESSION)
def talk(targets: tuple[str, ...], as_json: bool, **_: Any) -> None:
    """Talk and listen: hold Space, speak, let go.

    TARGET is HOST[:PORT], a sip: or sips: address, or a channel from the config file. With
    several, the first that has a talker is heard, and Tab chooses where you speak.
    """
    config = settings.Config()
    values = [config.resolve(target) for target in targets]
    if not as_json and not has_terminal():
        raise Failure("The screen needs a terminal. For a script, use --json.", 2)
    run(_talk_in_json(values) if as_json else show_screen(values))


def has_terminal() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


async def show_screen(values: list[settings.Values], greeting: str = "") -> None:
    from ..screen.app import Screen

    await Screen(Radio(values, answer="ask"), greeting).run()


async def _talk_in_json(values: list[settings.Values]) -> None:
    await json_lines.run(Radio(values, answer="accept"))
