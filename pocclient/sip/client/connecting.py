"""From a SIP address to a session. The address decides what kind it is."""

import contextlib
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager

from ...errors import InvalidArgument
from ...session.driver import Driver
from ...session.endpoint import open_media
from ...session.inside import attach_signalling
from ...session.media_call import MediaCall
from ...session.options import Options, Settings
from ...session.session import Session
from ...session.supervisor import supervising
from ..stack.fields import URI
from .account import Account
from .client import Client
from .on_demand import OnDemand
from .pre_established import PreEstablished
from .standing_call import SingleCall


def connect(
    account: Account, options: Options, *, invite: Sequence[str], register: bool | None, wait: float
) -> AbstractAsyncContextManager[Session]:
    Settings.of(options)
    recipients = account.addresses([invite] if isinstance(invite, str) else invite)
    if options.get("standby"):
        if recipients:
            raise InvalidArgument("A standby session starts with no call. Use dial() to invite.")
        kind: type[Client] = PreEstablished
    else:
        kind = SingleCall if account.target.user or recipients else OnDemand
    settings = Settings.of(options | {"user": str(account.user), "standby": kind is not SingleCall})
    return _session(kind, account, settings, recipients, register, wait)


@contextlib.asynccontextmanager
async def _session(
    kind: type[Client],
    account: Account,
    settings: Settings,
    recipients: list[URI],
    register: bool | None,
    wait: float,
) -> AsyncIterator[Session]:
    # There may be no network yet. The ports move once there is a way to the server.
    media = await open_media("127.0.0.1", settings, srtp=False)
    # The floor is released, and the media closed, before the call is hung up.
    async with contextlib.AsyncExitStack() as last, Driver.running(media.link, settings) as driver:
        client = kind(account, MediaCall(media, driver), registers=register)
        last.push_async_callback(client.close)
        if isinstance(client, SingleCall):
            client.recipients = recipients
        attach_signalling(client.endpoint.session, client)
        async with supervising(client, driver, wait):
            try:
                yield client.endpoint.session
            finally:
                await client.stop_dialling()
