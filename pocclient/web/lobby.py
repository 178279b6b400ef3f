"""Who is let in, and how many. Each visitor gets a session of their own, under their own name."""

import asyncio
import contextlib
import logging
import re
import secrets
from collections import Counter
from collections.abc import Callable, Iterator

from .. import (
    AuthenticationError,
    CallRejected,
    ConnectOptions,
    InvalidArgument,
    NetworkError,
    PocError,
    connect,
    printable,
)
from ..radio import VoiceProcessor
from .messages import Join
from .visitor import Visitor

logger = logging.getLogger(__name__)

MAX_ARRIVING = 64
MAX_ARRIVING_FROM_ONE = 3
FAILURE_PAUSE = 1.0
"""The server sees every guess come from the gateway, so slowing one guesser is our job."""
MAX_NAME = 40
_USER = re.compile(r"[\w.+~!*'()-]{1,64}")


class Lobby:
    def __init__(
        self,
        target: str,
        options: ConnectOptions,
        max_visitors: int,
        new_voice: Callable[[], VoiceProcessor],
    ) -> None:
        _check(target, options)
        self.visitors: dict[str, Visitor] = {}
        """By ticket."""
        self._target, self._options = target, options
        self._max_visitors, self._new_voice = max_visitors, new_voice
        self._is_sip = target.strip().lower().startswith(("sip:", "sips:"))
        self._trouble = ""
        self._arriving: Counter[str] = Counter()
        self._stays: set[asyncio.Task[None]] = set()

    @contextlib.contextmanager
    def arriving(self, address: str) -> Iterator[None]:
        """Hold one of the places for those who have not yet joined."""
        arriving = self._arriving
        if arriving[address] >= MAX_ARRIVING_FROM_ONE or arriving.total() >= MAX_ARRIVING:
            raise NetworkError("Too many are joining at once.")
        self._arriving += {address: 1}
        try:
            yield
        finally:
            self._arriving -= {address: 1}

    async def admit(self, join: Join, address: str) -> Visitor:
        """The visitor whose ticket this is, or else a new one."""
        if (known := self.visitors.get(join.ticket)) and not known.has_left:
            return known
        if len(self._stays) >= self._max_visitors:
            raise NetworkError("This gateway is full. You will be let in when somebody leaves.")
        joined: asyncio.Future[Visitor] = asyncio.get_running_loop().create_future()
        stay = asyncio.create_task(self._stay(self._options_for(join), joined, address))
        self._stays.add(stay)
        stay.add_done_callback(self._stays.discard)
        stay.add_done_callback(lambda _: joined.cancel())
        try:
            return await joined
        except AuthenticationError:
            if not join.password:
                raise AuthenticationError("") from None
            logger.warning("%s failed to log in from %s.", join.user, address)
            await asyncio.sleep(FAILURE_PAUSE)
            raise
        except CallRejected as error:
            if error.status == 403 and not join.user:  # Not every closed server challenges guests.
                raise AuthenticationError("") from None
            raise

    async def close(self) -> None:
        self._max_visitors = 0
        for visitor in self.visitors.values():
            visitor.leave()
        if self._stays:
            _, still_joining = await asyncio.wait(self._stays, timeout=1)
            for stay in still_joining:
                stay.cancel()
            await asyncio.gather(*still_joining, return_exceptions=True)

    async def _stay(
        self, options: ConnectOptions, joined: asyncio.Future[Visitor], address: str
    ) -> None:
        try:
            async with connect(self._target, **options) as session:
                visitor = Visitor(session, self._new_voice())
                if joined.done():
                    visitor.leave()
                else:
                    joined.set_result(visitor)
                self.visitors[visitor.ticket], self._trouble = visitor, ""
                logger.info("%s joined from %s.", session.me, address)
                try:
                    await visitor.run()
                finally:
                    del self.visitors[visitor.ticket]
                    logger.info("%s left. %s", session.me, visitor.error or "")
        except PocError as error:
            # Each page tries again every few seconds, and one line says it for all.
            if not isinstance(error, AuthenticationError) and str(error) != self._trouble:
                self._trouble = str(error)
                logger.warning("A visitor from %s cannot join. %s", address, error)
            if not joined.done():
                joined.set_exception(error)
        except Exception:
            # Nobody awaits this task, and the page simply joins again: only the log can tell.
            logger.exception("The session of a visitor from %s failed.", address)

    def _options_for(self, join: Join) -> ConnectOptions:
        options = self._options.copy()
        if self._is_sip and join.user:
            # A whole address could name another host, and the target is not the visitor's choice.
            if not _USER.fullmatch(join.user):
                raise AuthenticationError("Type your user name alone, with no @ or space.")
            return options | {"user": join.user, "password": join.password}
        if self._is_sip:
            options["user"] = f"guest-{secrets.token_hex(4)}"
        options["name"] = printable(join.name).strip()[:MAX_NAME] or "Guest"
        return options


def _check(target: str, options: ConnectOptions) -> None:
    """Refuse what would make every visitor the same person, or let them call elsewhere."""
    personal = {"user", "name", "password", "pcap", "standby", "invite", "wait"}
    if given := sorted(personal & options.keys()):
        raise InvalidArgument(
            f"Visitors join as themselves, and only the target. Leave out {given[0]}."
        )
    connect(target, **options)  # Never entered: a bad option is told now, not to each visitor.
