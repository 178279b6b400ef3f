"""poc ctl"""

import contextlib
import json
import socket
from concurrent.futures import ThreadPoolExecutor

import click

from ..control import MAX_LINE, socket_folder

ACTIONS = ("press", "release", "toggle", "status", "accept", "refuse", "hangup", "quit")


@click.command()
@click.argument("action", type=click.Choice(ACTIONS, case_sensitive=False))
@click.argument("priority", required=False, type=click.Choice(["normal", "high", "preemptive"]))
@click.option("--pid", type=int, help="Which client, if several are running.")
def ctl(action: str, priority: str | None, pid: int | None) -> None:
    """Key a running `poc talk`, as from a desktop shortcut or a foot switch."""
    with contextlib.ExitStack() as connections:
        clients = {}
        for path in sorted(socket_folder().glob(f"{pid or '*'}.sock")):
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
            command = f"{action} {priority or ''}"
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
            connection.sendall(f"{command}\n".encode())
            reply: dict[str, str] = json.loads(lines.readline(1 << 20))
    except (OSError, ValueError):
        return {"event": "error", "message": "The client does not answer. Is it suspended?"}
    return reply
