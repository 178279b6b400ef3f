"""The way in: picks direct mode or SIP by the address."""

import os
from contextlib import AbstractAsyncContextManager
from typing import Unpack

from .errors import InvalidArgument
from .session import direct
from .session.options import Options, Settings
from .session.session import Session


class ConnectOptions(Options, total=False):
    """The keywords of `connect()`."""

    control_port: int | None
    password: str | None
    proxy: str | None
    ca: str | os.PathLike[str] | None
    invite: tuple[str, ...] | list[str]
    register: bool | None


def connect(target: str, **options: Unpack[ConnectOptions]) -> AbstractAsyncContextManager[Session]:
    """Join the group at HOST[:PORT], or at a sip: or sips: address, for an `async with` block.

    Entering raises NetworkError if the server does not answer. Leaving releases the floor.
    docs/sdk.md lists the options.
    """
    if not isinstance(target, str):
        raise InvalidArgument(f'The target must be text, such as "host:5004", not {target!r}.')
    control_port = options.pop("control_port", None)
    password, proxy = options.pop("password", None), options.pop("proxy", None)
    ca, invite = options.pop("ca", None), options.pop("invite", ())
    register = options.pop("register", None)
    if not target.strip().lower().startswith(("sip:", "sips:")):
        if password or proxy or ca or invite or register:
            raise InvalidArgument(
                "Direct mode has no password, proxy, CA or invitations. Use a sip: address."
            )
        return direct.join(target, control_port, Settings.of(options))
    if control_port is not None:
        raise InvalidArgument("SIP negotiates its own ports. Leave out the control port.")
    from .sip.client import connecting as sip
    from .sip.client.account import Account

    account = Account.of(target, options, password=password, proxy=proxy, ca=ca)
    return sip.connect(account, options, invite=invite, register=register)
