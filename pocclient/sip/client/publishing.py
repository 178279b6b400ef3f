"""Telling the server how we answer calls (RFC 3903 and RFC 4354)."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from ...errors import NetworkError, PocError
from ..poc import settings
from ..poc.names import ACCEPT_CONTACT
from ..poc.settings import PocSettings
from ..stack import syntax
from ..stack.message import Response
from .uplink import Uplink

logger = logging.getLogger(__name__)

PUBLISH_SECONDS = 600
FIRST_RETRY_SECONDS = 2.0


class Publisher:
    """A server that refuses the settings is done without: the client applies them anyway."""

    def __init__(self, uplink: Uplink, current: Callable[[], PocSettings]) -> None:
        self._uplink, self._current = uplink, current
        self._tag: str | None = None
        self._due = asyncio.Event()

    def publish_soon(self) -> None:
        self._due.set()

    async def run(self) -> None:
        pause: float | None = None
        retry = FIRST_RETRY_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._due.wait()
            self._due.clear()
            try:
                pause, retry = max(1, await self._publish() / 2), FIRST_RETRY_SECONDS
            except NetworkError:
                pause, retry = retry, min(4 * retry, PUBLISH_SECONDS)
            except PocError as error:
                logger.debug("The server does not take our settings: %s", error)
                pause = None

    async def withdraw(self) -> None:
        if self._tag and self._uplink.flow.is_open:
            with contextlib.suppress(PocError):
                await self._send(0, b"")

    async def _publish(self) -> int:
        """Return the seconds that the server will keep them."""
        body = settings.build(self._current())
        response = await self._send(PUBLISH_SECONDS, body)
        if response.code == 412:  # It has forgotten the last ones.
            self._tag = None
            response = await self._send(PUBLISH_SECONDS, body)
        if response.code >= 300:
            raise self._uplink.agent.error_for(response, self._uplink.account.user)
        self._tag = response.headers.get("SIP-ETag")
        return syntax.number(response.headers.get("Expires"), PUBLISH_SECONDS)

    async def _send(self, seconds: int, body: bytes) -> Response:
        headers = [("Event", settings.EVENT), ("Expires", str(seconds)), ACCEPT_CONTACT]
        headers += [("SIP-If-Match", self._tag)] if self._tag else []
        headers += [("Content-Type", settings.CONTENT_TYPE)] if body else []
        return await self._uplink.request("PUBLISH", self._uplink.account.user, headers, body)
