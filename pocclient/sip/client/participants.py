"""Keeping the roster true by a subscription to the conference (RFC 4575)."""

import asyncio
import logging

from ...errors import NetworkError, ParseError, PocError
from ...model import Talker
from ...session.driver import Driver
from ..poc import conference
from ..stack import syntax
from ..stack.fields import URI
from ..stack.message import Request
from ..stack.subscription import Subscriber
from .uplink import Uplink

logger = logging.getLogger(__name__)

MAX_RETRY_SECONDS = 600.0
_FINAL_REASONS = ("rejected", "noresource", "invariant")


class Participants:
    """Follows one conference. If the server refuses, the roster has only what RTCP tells."""

    def __init__(self, uplink: Uplink, driver: Driver, focus: URI) -> None:
        self._uplink, self._driver, self._focus = uplink, driver, focus
        self._reader = conference.Reader()
        self._subscriber: Subscriber | None = None
        self._missed = False

    async def run(self) -> None:
        pause = 2.0
        while await self._subscribe():
            self._driver.core.roster.drop_list()
            await asyncio.sleep(pause)
            pause = min(4 * pause, MAX_RETRY_SECONDS)
        self._driver.core.roster.drop_list()

    async def _subscribe(self) -> bool:
        """Hold one subscription to its end, and return whether to try another."""
        uplink, self._reader, self._subscriber = self._uplink, conference.Reader(), None
        headers = [*uplink.headers(self._focus), ("Contact", uplink.contact)]
        try:
            self._subscriber = await uplink.agent.subscribe(
                uplink.flow,
                self._focus,
                headers,
                conference.EVENT,
                conference.CONTENT_TYPE,
                self._read,
            )
        except PocError as error:
            logger.debug("The server does not list the members: %s", error)
            return isinstance(error, NetworkError)
        await self._subscriber.keep()
        return self._subscriber.reason not in _FINAL_REASONS

    def _read(self, notify: Request) -> None:
        try:
            is_whole = self._reader.read(notify.body)
        except ParseError as error:
            logger.debug("%s", error)
            return
        if is_whole:
            self._driver.core.roster.take_list(self._others(self._reader.present))
        elif self._subscriber and not self._missed:
            # Once only, or a server that never sends the whole would be asked without end.
            self._subscriber.refresh_now()
        self._missed = not is_whole

    def _others(self, present: list[Talker]) -> list[Talker]:
        """The list includes us, perhaps in a domain of the server's own."""
        uplink, own_ssrc = self._uplink, self._driver.core.me.ssrc
        names = {
            str(syntax.bare(u)) for u in (uplink.account.user, *uplink.registration.identities)
        }
        names |= {talker.uri or "" for talker in present if talker.ssrc == own_ssrc}
        if not any(talker.uri in names for talker in present):
            prefix = str(uplink.account.user).partition("@")[0] + "@"
            names = {
                talker.uri for talker in present if talker.uri and talker.uri.startswith(prefix)
            }
        return [
            talker
            for talker in present
            if not talker.anonymous
            and not (talker.uri in names and talker.ssrc in (None, own_ssrc))
        ]
