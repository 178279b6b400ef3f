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

from .config import textfile
from .config.settings import Values
from .running import STOP_SIGNALS, Failure, note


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
    is_sip = values["target"].lower().startswith(("sip:", "sips:"))
    if not is_sip and (unused := values["given"] & {"proxy", "ca", "password_file"}):
        # Somebody who gives these expects protection that direct mode does not have.
        note(f"--{min(unused).replace('_', '-')} is for SIP. Direct mode is open and unencrypted.")
    if is_sip:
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
    # The loop is blocked meanwhile, so its own handlers could not end the prompt.
    previous = {
        number: signal.signal(number, signal.default_int_handler) for number in STOP_SIGNALS
    }
    try:
        return getpass.getpass(text)
    except (KeyboardInterrupt, EOFError):
        raise Failure("No password was given.") from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
