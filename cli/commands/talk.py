"""poc talk"""

from typing import Any

import click

from ..config import settings
from ..running import Failure, has_terminal, run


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
    channels = [config.resolve(target) for target in dict.fromkeys(targets)]
    if as_json:
        from .. import json_lines

        run(json_lines.run(channels))
    elif not has_terminal() or (not channels[0].stdin and "stdin" in channels[0].given):
        raise Failure("The screen needs a terminal. For a script or a service, use --json.", 2)
    else:
        from ..screen import app

        run(app.run(channels))
