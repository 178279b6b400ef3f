"""poc admin"""

import contextlib
import json
import socket
import sys
from typing import Any

import click

from ..control import socket_folder
from ..running import Failure, reporting_errors
from ..serving import report

SECONDS = 15
MAX_REPLY = 1 << 26
_TAKES = {"status": None, "kick": "USER", "revoke": "GROUP", "reload": None}


@click.command()
@click.argument("action", type=click.Choice(list(_TAKES), case_sensitive=False))
@click.argument("name", required=False, metavar="[USER|GROUP]")
@click.option("--json", "as_json", is_flag=True, help="Print the answer as JSON.")
@click.option("--pid", type=click.IntRange(1), metavar="N", help="Which server, if several run.")
def admin(action: str, name: str | None, as_json: bool, pid: int | None) -> None:
    """Inspect or control a `poc serve` that runs on this machine, as this user.

    \b
    status        Who is online, who talks and waits, and how good each link is.
    kick USER     End all of the user's calls.
    revoke GROUP  Take the floor from whoever has it.
    reload        Apply the team file and the certificate as they are now.
    """
    if action == "kick" and not name:
        raise click.UsageError("Say whom: poc admin kick USER")
    if name is not None and not _TAKES[action]:
        raise click.UsageError(f"`poc admin {action}` takes no {name!r}.")
    reply = _ask(pid, [action, name] if _TAKES[action] else [action])
    if "error" in reply:
        raise Failure(reply["error"])
    with reporting_errors():
        if as_json:
            click.echo(json.dumps(reply))
        else:
            for line in report.lines(reply):
                click.echo(line)


def _ask(pid: int | None, request: list[str | None]) -> dict[str, Any]:
    if sys.platform == "win32":
        raise Failure("poc admin needs Unix sockets. On Windows, restart the server to reload it.")
    with contextlib.ExitStack() as connections:
        servers = {}
        for path in sorted(socket_folder().glob(f"serve-{pid or '*'}.sock")):
            connection = connections.enter_context(socket.socket(socket.AF_UNIX))
            connection.settimeout(SECONDS)
            with contextlib.suppress(OSError):  # A killed server leaves its socket behind.
                connection.connect(str(path))
                servers[path.stem.removeprefix("serve-")] = connection
        if not servers:
            which = f"as process {pid}" if pid else "for this user"
            raise Failure(f"No `poc serve` is running {which}. Run this as the server's user.")
        if len(servers) > 1:
            raise Failure(f"Several servers run. Pick --pid from {', '.join(servers)}.")
        [connection] = servers.values()
        try:
            connection.sendall(f"{json.dumps(request)}\n".encode())
            with connection.makefile("rb") as lines:
                reply: dict[str, Any] = json.loads(lines.readline(MAX_REPLY))
        except (OSError, ValueError):
            raise Failure("The server does not answer. Is it suspended?") from None
        return reply
