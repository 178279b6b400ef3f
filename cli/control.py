"""The socket through which `poc ctl` reaches a running `poc talk`."""

import os
import stat
import sys
import tempfile
from pathlib import Path

import click

MAX_LINE = 1024


def socket_folder() -> Path:
    """A folder that only this user can enter."""
    if sys.platform == "win32":
        raise click.ClickException("This needs Unix sockets, which Windows lacks.")
    base = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    folder = Path(base, f"pocclient-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError as error:
        raise click.ClickException(f"Cannot use {folder}: {error.strerror}.") from None
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise click.ClickException(f"Others could reach {folder}. Remove it, and try again.")
    return folder
