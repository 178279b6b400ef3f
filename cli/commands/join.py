"""poc join"""

import sys

import click

from ..config import textfile
from ..running import note, reporting_errors
from ..team import channels
from ..team.invitation import find


@click.command()
@click.argument("invitation", nargs=-1, required=True)
def join(invitation: tuple[str, ...]) -> None:
    """Save a channel for each group of an invitation from `poc team add`.

    With - for INVITATION it is read from standard input, which keeps its password out of your
    shell's history.
    """
    with reporting_errors():
        names = channels.save(find(_read() if invitation == ("-",) else " ".join(invitation)))
        for name in names:
            click.echo(f"Saved. To talk there: poc talk {name}")


def _read() -> str:
    if sys.stdin.isatty():
        end = "Z" if sys.platform == "win32" else "D"
        note(f"Paste the invitation, then press Enter and Ctrl-{end}.")
    data = sys.stdin.buffer.read(textfile.MAX_BYTES + 1)
    try:
        return textfile.decode(data, "The input")
    except click.ClickException:
        # An invitation is ASCII, so the code page of the words around it does not matter.
        return data.decode("cp1252", errors="replace")
