"""Sessions for applications with their own signalling: we make and read the SDP, you carry it."""

import contextlib
from collections.abc import AsyncIterator
from typing import Unpack

from .session.driver import Driver
from .session.endpoint import Endpoint, open_media
from .session.options import Options, Settings

__all__ = ["Endpoint", "endpoint"]


@contextlib.asynccontextmanager
async def endpoint(
    host: str = "127.0.0.1", *, srtp: bool = False, **options: Unpack[Options]
) -> AsyncIterator[Endpoint]:
    """Open media ports on our address `host`, with the options of `connect()`.

    With `srtp`, offers carry a key and plain media is refused. Without it we still accept an
    offer of SRTP. The keys stand in the SDP, so carry it over something encrypted.
    """
    settings = Settings.of(options)
    media = await open_media(host, settings, srtp=srtp)
    async with Driver.running(media.link, settings) as driver:
        yield Endpoint(media, driver)
