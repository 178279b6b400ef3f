"""From settings to a session."""

import asyncio
import contextlib
import getpass
import os
import signal
import sys
from collections.abc import AsyncIterator
from typing import Unpack

import pocclient
from pocclient import ConnectOptions

from .config import pem, textfile
from .config.settings import Settings
from .running import Failure, note, stop_signals


@contextlib.asynccontextmanager
async def join(
    settings: Settings, **extra: Unpack[ConnectOptions]
) -> AsyncIterator[pocclient.Session]:
    """Connect, asking for a password if the server wants one and we have none."""
    options = connect_options(settings) | extra
    async with contextlib.AsyncExitStack() as stack:
        try:
            session = await stack.enter_async_context(pocclient.connect(settings.target, **options))
        except pocclient.AuthenticationError:
            if options.get("password") is not None or not sys.stdin.isatty():
                raise
            options["password"] = ask_password(settings.target)
            session = await stack.enter_async_context(pocclient.connect(settings.target, **options))
        try:
            yield session
        except asyncio.CancelledError:
            # Told to stop: leave in good order, so that a lost Release is sent again.
            await stack.aclose()
            raise


def connect_options(settings: Settings) -> ConnectOptions:
    """The keywords for `pocclient.connect(settings.target, ...)`. It reads the password."""
    options = ConnectOptions(
        user=settings.user,
        name=settings.name or (None if settings.user else _login_name()),
        private=settings.private,
        codec=settings.codec,
        ptime=settings.ptime,
        priority=settings.priority,
        wait=settings.wait,
        repair=settings.repair,
        control_port=settings.control_port,
        standby=settings.standby,
        answer=settings.answer or "accept",
        do_not_disturb=settings.do_not_disturb,
        pcap=settings.pcap,
        tail=settings.tail,
    )
    if settings.target.lower().startswith(("sip:", "sips:")):
        options |= {"proxy": settings.proxy, "password": _password(settings)}
        # A channel's fingerprint beats the file's general CA, and --ca beats both.
        if settings.fingerprint and ("fingerprint" in settings.given or "ca" not in settings.given):
            options["fingerprint"] = settings.fingerprint
        else:
            pem.check(settings.ca)
            options["ca"] = settings.ca
    elif unused := settings.given & {"proxy", "ca", "fingerprint", "password_file"}:
        # Somebody who gives these expects protection that direct mode does not have.
        note(f"--{min(unused).replace('_', '-')} is for SIP. Direct mode is open and unencrypted.")
    if settings.invite:
        options["invite"] = [user.strip() for user in settings.invite.split(",") if user.strip()]
    return options


def ask_password(target: str) -> str:
    # The loop is blocked meanwhile, so its own handlers could not end the prompt.
    previous = {
        number: signal.signal(number, signal.default_int_handler) for number in stop_signals()
    }
    try:
        return getpass.getpass(f"Password for {target}: ")
    except (KeyboardInterrupt, EOFError):
        raise Failure("No password was given.") from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _login_name() -> str | None:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return None


def _password(settings: Settings) -> str | None:
    variable = os.environ.get("POC_PASSWORD")
    if settings.password_file and (variable is None or "password_file" in settings.given):
        return textfile.password(settings.password_file)
    return variable
