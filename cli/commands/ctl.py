"""poc ctl"""

import contextlib
import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import click

from ..control import MAX_LINE, socket_folder

# With the words that may follow each; None for free text.
ACTIONS = {
    "press": ("", "normal", "high", "preemptive"),
    **dict.fromkeys(("release", "toggle", "status", "accept", "refuse", "busy"), ("",)),
    **dict.fromkeys(("hangup", "quit"), ("",)),
    "priority": ("normal", "high", "preemptive"),
    "answer": ("accept", "ask", "refuse"),
    "do-not-disturb": ("on", "off"),
    **dict.fromkeys(("alert", "call", "channel", "for", "volume")),
}


@click.command()
@click.argument("action", type=click.Choice(list(ACTIONS), case_sensitive=False), metavar="ACTION")
@click.argument("words", nargs=-1)
@click.option("--pid", type=int, help="Which client, if several are running.")
def ctl(action: str, words: tuple[str, ...], pid: int | None) -> None:
    """Key a running `poc talk`, as from a desktop shortcut or a foot switch.

    \b
    press [normal|high|preemptive], release, toggle, priority PRIORITY
    for USER [PRIORITY], channel NAME, volume PERCENT [TALKER]
    call USER..., accept, refuse, busy, hangup, alert USER [TEXT]
    answer accept|ask|refuse, do-not-disturb on|off, status, quit
    """
    rest, allowed = " ".join(" ".join(words).split()), ACTIONS[action]
    if allowed and rest.lower() not in allowed:
        choices = ", ".join(filter(None, allowed)) or "nothing"
        raise click.UsageError(f"After {action} comes {choices}, not {rest!r}.")
    command = f"{action} {rest}"
    if len(command.encode(errors="replace")) >= MAX_LINE:
        raise click.UsageError(f"That is too long. Keep it under {MAX_LINE} bytes.")
    if sys.platform == "win32":
        raise click.ClickException(
            "poc ctl needs Unix sockets. On Windows, write commands to `poc talk --json`."
        )
    with contextlib.ExitStack() as connections:
        clients = {}
        for path in sorted(socket_folder().glob(f"{pid or '[0-9]*'}.sock")):
            connection = connections.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(3)
            with contextlib.suppress(OSError):  # A killed client leaves its socket behind.
                connection.connect(str(path))
                clients[path.stem] = connection
        if not clients:
            which = f"as process {pid}" if pid else "for this user"
            raise click.ClickException(f"No `poc talk` is running {which}. Start one.")
        # Releasing everything is always safe; keying the wrong microphone is not.
        if len(clients) > 1 and action not in ("release", "status"):
            raise click.ClickException(
                f"Several clients run. Pick --pid from {', '.join(clients)}."
            )
        # All at once, so that a suspended client does not hold up the others' release.
        with ThreadPoolExecutor(len(clients)) as threads:
            replies = list(threads.map(lambda client: _ask(client, command), clients.values()))
    failures = []
    for number, reply in zip(clients, replies, strict=True):
        if reply["event"] == "error":
            failures.append(f"{reply['message']} (pid {number})")
        elif action == "status":
            click.echo(json.dumps(reply))
    if failures:
        raise click.ClickException(" ".join(failures))


def _ask(connection: socket.socket, command: str) -> dict[str, str]:
    try:
        with connection.makefile("rb") as lines:
            lines.readline(MAX_LINE)
            connection.sendall(f"{command}\n".encode(errors="replace"))
            reply: dict[str, str] = json.loads(lines.readline(1 << 20))
    except (OSError, ValueError):
        return {"event": "error", "message": "The client does not answer. Is it suspended?"}
    return reply
