"""The way in: picks direct mode or SIP by the address."""

import asyncio
import contextlib
import math
import os
from collections.abc import Generator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, Unpack

from .errors import InvalidArgument
from .session import direct
from .session.inside import driver_of
from .session.options import Options, Settings
from .session.session import Session


class ConnectOptions(Options, total=False):
    """The keywords of `connect()`."""

    wait: bool | float
    control_port: int | None
    password: str | None
    proxy: str | None
    ca: str | os.PathLike[str] | None
    fingerprint: str | None
    invite: tuple[str, ...] | list[str]
    register: bool | None


class Connecting(AbstractAsyncContextManager[Session]):
    """A session to be: enter it with `async with`, or await it and later close the session."""

    def __init__(self, lifetime: AbstractAsyncContextManager[Session]) -> None:
        self._lifetime: AbstractAsyncContextManager[Session] | None = lifetime
        self._entered = contextlib.AsyncExitStack()
        self._leaving = asyncio.Lock()

    def __await__(self) -> Generator[Any, None, Session]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Session:
        lifetime, self._lifetime = self._lifetime, None
        if lifetime is None:
            raise InvalidArgument("This connect() has been used. Call it again for a new session.")
        session = await self._entered.enter_async_context(lifetime)
        driver_of(session).leave = lambda: self.__aexit__(None, None, None)
        return session

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        async with self._leaving:
            await self._entered.__aexit__(kind, error, traceback)


def connect(target: str, **options: Unpack[ConnectOptions]) -> Connecting:
    """Join the group at HOST[:PORT], or at a sip: or sips: address.

    Use it with `async with`, or await it and call `close()`. Either raises NetworkError if the
    server does not answer, unless `wait` says to keep trying. Leaving releases the floor.
    docs/sdk.md lists the options.
    """
    if not isinstance(target, str):
        raise InvalidArgument(f'The target must be text, such as "host:5004", not {target!r}.')
    wait = _seconds_to_wait(options.pop("wait", False))
    control_port = options.pop("control_port", None)
    password, proxy = options.pop("password", None), options.pop("proxy", None)
    ca, fingerprint = options.pop("ca", None), options.pop("fingerprint", None)
    invite, register = options.pop("invite", ()), options.pop("register", None)
    if not target.strip().lower().startswith(("sip:", "sips:")):
        if password or proxy or ca or fingerprint or invite or register:
            raise InvalidArgument(
                "Direct mode has no password, proxy, CA, fingerprint or invitations. "
                "Use a sip: address."
            )
        return Connecting(direct.join(target, control_port, Settings.of(options), wait))
    if control_port is not None:
        raise InvalidArgument("SIP negotiates its own ports. Leave out the control port.")
    from .sip.client import connecting as sip
    from .sip.client.account import Account

    account = Account.of(
        target, options, password=password, proxy=proxy, ca=ca, fingerprint=fingerprint
    )
    return Connecting(sip.connect(account, options, invite=invite, register=register, wait=wait))


def _seconds_to_wait(wait: object) -> float:
    if wait is True:
        return math.inf
    if wait is None or (isinstance(wait, int | float) and wait >= 0):
        return float(wait or 0)
    raise InvalidArgument(f"wait cannot be {wait!r}. Give True, or a number of seconds.")
