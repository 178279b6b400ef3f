"""From a SIP address to a session. The address decides what kind it is."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager

from ... import sdp
from ...errors import InvalidArgument
from ...session.options import Options, Settings
from ...session.session import Session
from ..stack.fields import URI
from .account import Account
from .client import Client, SingleCall
from .on_demand import OnDemand
from .pre_established import PreEstablished


def connect(
    account: Account, options: Options, *, invite: Sequence[str], register: bool | None
) -> AbstractAsyncContextManager[Session]:
    Settings.of(options)
    recipients = account.addresses([invite] if isinstance(invite, str) else invite)
    if options.get("standby"):
        if recipients:
            raise InvalidArgument("A standby session starts with no call. Use dial() to invite.")
        kind: type[Client] = PreEstablished
    else:
        kind = SingleCall if account.target.user or recipients else OnDemand
    if register is None:
        register = kind is OnDemand or account.password is not None
    options = options | {"user": str(account.user), "standby": kind is not SingleCall}
    return _session(kind, account, options, recipients, register)


@contextlib.asynccontextmanager
async def _session(
    kind: type[Client], account: Account, options: Options, recipients: list[URI], register: bool
) -> AsyncIterator[Session]:
    client = kind(account, registers=register)
    if isinstance(client, SingleCall):
        client.recipients = recipients
    try:
        await client.uplink.connect()
        host, srtp = client.uplink.flow.local[0], account.tls is not None
        async with sdp.endpoint(host, srtp=srtp, **options) as client.endpoint:
            session = client.endpoint.session
            session._signalling = client
            await client.uplink.register()
            await client.establish()
            client.supervising = client.agent.spawn(client.supervise())
            try:
                yield session
            finally:
                client.supervising.cancel()
                await client.stop_dialling()
    finally:
        client.agent.finish_later(client.uplink.unregister())
        await client.agent.close()
