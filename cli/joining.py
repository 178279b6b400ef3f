"""From settings to a session."""

import asyncio
import contextlib
import getpass
import os
import signal
import sys
from collections.abc import AsyncIterator
from typing import Any

import pocclient

from . import textfile
from .running import Failure
from .settings import Values


@contextlib.asynccontextmanager
async def join(values: Values, **extra: Any) -> AsyncIterator[pocclient.Session]:
    """Connect, asking for a password if the server wants one and we have none."""
    options = _options(values) | extra
    async with contextlib.AsyncExitStack() as stack:
        try:
            session = await stack.enter_async_context(
                pocclient.connect(values["target"], **options)
            )
        except pocclient.AuthenticationError:
            if options.get("password") is not None or not sys.stdin.isatty():
                raise
            options["password"] = _prompt(f"Password for {values['target']}: ")
            session = await stack.enter_async_context(
                pocclient.connect(values["target"], **options)
            )
        try:
            yield session
        except asyncio.CancelledError:
            # Told to stop: leave in good order, so that a lost Release is sent again.
            await stack.aclose()
            raise


def login_name() -> str | None:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return None


def _options(values: Values) -> dict[str, Any]:
    shared = "user private codec ptime priority control_port standby pcap tail".split()  # noqa: SIM905
    options = {key: values[key] for key in shared}
    options["name"] = values["name"] or (None if values["user"] else login_name())
    options["answer"] = values["answer"] or "accept"
    if values["target"].lower().startswith(("sip:", "sips:")):
        options |= {"proxy": values["proxy"], "ca": values["ca"], "password": _password(values)}
    if values["invite"]:
        options["invite"] = [user.strip() for user in values["invite"].split(",") if user.strip()]
    return options


def _password(values: Values) -> str | None:
    variable = os.environ.get("POC_PASSWORD")
    if values["password_file"] and (variable is None or "password_file" in values["given"]):
        return textfile.first_line(values["password_file"])
    return variable


def _prompt(text: str) -> str:
    # The loop's own handler would keep Ctrl-C from interrupting the prompt.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return getpass.getpass(text)
    except (KeyboardInterrupt, EOFError):
        raise Failure("No password was given.") from None
    finally:
        signal.signal(signal.SIGINT, previous)
