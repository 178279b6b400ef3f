"""poc team"""

import contextlib
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlencode, urlsplit

import click

import pocclient

from ..config.settings import FILE, PORT
from ..running import Failure, note, reporting_errors
from ..team.invitation import Invitation

if TYPE_CHECKING:
    from ..team.teamfile import TeamFile

RELOAD = "If the server is running, apply this with `poc admin reload`."

config_option = click.option(
    "--config", type=FILE, default="team.toml", show_default=True, help="The team file."
)


def _web_page(context: click.Context, parameter: click.Parameter, url: str | None) -> str | None:
    """Checked before anything is changed, since a password can be shown only once."""
    if url is None:
        return None
    try:
        import segno  # noqa: F401

        parts = urlsplit(url if "://" in url else f"https://{url}")
    except ImportError:
        raise Failure('QR codes need the extra. Run: pip install ".[web]"') from None
    except ValueError:
        parts = urlsplit("")
    if parts.scheme not in ("http", "https") or not parts.hostname or len(url) > 500:
        raise click.BadParameter("give the page of `poc web`, as in https://radio.example.org:8080")
    return parts._replace(path=parts.path or "/", fragment="").geturl()


qr_option = click.option(
    "--qr",
    metavar="URL",
    callback=_web_page,
    help="Also show a QR code that logs the user in to this page of `poc web`.",
)


@click.group()
def team() -> None:
    """Set up a closed team: `init` once, then `add` for each member."""


@team.command()
@click.argument("name")
@click.option("--host", help="The address to listen on; all of this machine's by default.")
@click.option("--tls-port", type=PORT, default=5061, show_default=True, metavar="N")
@config_option
def init(name: str, host: str | None, tls_port: int, config: Path) -> None:
    """Make the team file and a certificate.

    NAME is the host name or IP address at which members will reach this machine.
    """
    with reporting_errors():
        from ..team import teamfile

        teamfile.create(config, name, host, tls_port)
        file = shlex.quote(str(config))
        elsewhere = "" if file == "team.toml" else f" --config {file}"
        note(f"Made {config}, and beside it a certificate and its key. Next:")
        note(f"  poc team add ann --group ops{elsewhere}")
        note(f"  poc serve --config {file}")


@team.command()
@click.argument("user")
@click.option("--group", "groups", multiple=True, required=True, help="Made if new; repeatable.")
@click.option("--name", help="The name that the others see.")
@qr_option
@config_option
def add(user: str, groups: tuple[str, ...], name: str | None, qr: str | None, config: Path) -> None:
    """Add USER to groups, and print an invitation."""
    if name and pocclient.printable(name) != name:
        raise click.BadParameter("it holds characters that cannot be shown", param_hint="--name")
    with _opened(config) as file:
        _show(file.add(user, _split(groups), name), qr)
    note(RELOAD)


@team.command()
@click.argument("user")
@click.option("--new-password", is_flag=True, help="Make one; the old one stops working.")
@qr_option
@config_option
def invite(user: str, new_password: bool, qr: str | None, config: Path) -> None:
    """Print another invitation for USER."""
    with _opened(config) as file:
        _show(file.invite(user, new_password), qr)
    if new_password:
        note(RELOAD)


@team.command()
@click.argument("user")
@click.option("--group", "groups", multiple=True, help="Only from this group; repeatable.")
@config_option
def remove(user: str, groups: tuple[str, ...], config: Path) -> None:
    """Remove USER from the team."""
    with _opened(config) as file:
        file.remove(user, _split(groups))
    note(f"Removed. {RELOAD}")


@team.command("list")
@config_option
def list_users(config: Path) -> None:
    """Show the users and their groups."""
    with _opened(config) as file:
        users = file.directory.users
        labels = {user: f"{user} ({e.name})" if e.name else user for user, e in users.items()}
        width = max(map(len, labels.values()), default=0)
        for user, label in labels.items():
            groups = ", ".join(file.groups_of(user)) or "-"
            click.echo(pocclient.printable(f"{label:{width}}  {groups}"))
    if not users:
        note("There are no users yet. Add one with `poc team add`.")


@contextlib.contextmanager
def _opened(path: Path) -> "Iterator[TeamFile]":
    with reporting_errors():
        from ..config import rewriting
        from ..team.teamfile import TeamFile

        with rewriting.locked(path):
            yield TeamFile(path)


def _split(groups: tuple[str, ...]) -> list[str]:
    return [name.strip() for names in groups for name in names.split(",")]


def _show(invitation: Invitation, page: str | None) -> None:
    user = invitation.user
    click.echo(invitation)
    if invitation.password:
        note(f"Send that line to {user} in private: it holds the password. It is for `poc join`.")
    else:
        note(f"That line is for `poc join`. It holds no password: {user} keeps the present one.")
        note(f"If that is lost, run `poc team invite {user} --new-password`.")
    if page:
        import segno

        # In the fragment, which a browser sends to nobody.
        login = {"user": user} | ({"password": invitation.password} if invitation.password else {})
        link = f"{page}#{urlencode(login)}"
        can_draw = "utf" in (sys.stderr.encoding or "").lower()
        segno.make(link, micro=False).terminal(sys.stderr, compact=can_draw)
        note(link)
