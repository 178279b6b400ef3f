"""Brings every kind of session up, and up again, until it is closed or cannot be."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Protocol

from ..errors import CallRejected, NetworkError, PocError, UntrustedServer
from ..net import environment
from ..net.route import Change, RouteWatch
from ..net.waiting import first_of
from .driver import Driver
from .membership import EAGER_SECONDS

logger = logging.getLogger(__name__)

FIRST_PAUSE = 0.25
EAGER_PAUSE, PATIENT_PAUSE = 1.5, 3.5
"""The most from one attempt to the next, in the first minute and after it."""
PATIENCE = 3.25
"""For each step of an attempt. By then resends are so far apart that starting over is quicker."""
WARN_AFTER = 10.0
_NOT_NOW = (480, 486, 600)


class Way(Protocol):
    """How one kind of session reaches its server."""

    route: RouteWatch
    """It aims this at each address that it tries."""

    async def establish(self, patience: float | None) -> None:
        """Look the server up, open new sockets, and join. Keep what still works of the session.

        Raise NetworkError if a step takes more than `patience` seconds.
        """

    async def wait_broken(self) -> None:
        """Return when `establish` is needed again."""

    async def is_alive(self) -> bool:
        """Test the path now. False asks for `establish`."""


def is_retryable(error: PocError, *, rejoining: bool) -> bool:
    """Whether trying again may help, with nobody changing a setting."""
    if isinstance(error, CallRejected):
        # A group that has had us may be full of our own dead call, or not yet back at its proxy.
        return rejoining and error.status in _NOT_NOW
    return isinstance(error, NetworkError) and not isinstance(error, UntrustedServer)


@contextlib.asynccontextmanager
async def supervising(way: Way, driver: Driver, wait: float) -> AsyncIterator[None]:
    """Join, trying for `wait` seconds, and stay joined for the block."""
    supervisor = _Supervisor(way, driver)
    await supervisor.join(wait)
    task = asyncio.create_task(supervisor.run())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


class _Supervisor:
    def __init__(self, way: Way, driver: Driver) -> None:
        self._way, self._driver = way, driver
        self._random = environment.current.get().random
        self._failure: PocError | None = None

    async def join(self, wait: float) -> None:
        if not wait:
            await self._way.establish(None)
            return
        try:
            await asyncio.wait_for(self._establish(rejoining=False), min(wait, 1e9))
        except TimeoutError:
            raise self._failure or NetworkError(
                f"The server did not answer in {wait:g} s. Check the address, or wait longer."
            ) from None

    async def run(self) -> None:
        driver = self._driver
        try:
            await first_of(self._stay(), driver.wait_closed())
        except PocError as error:
            driver.close(error)
        except Exception as error:
            driver.fail(error)

    async def _stay(self) -> None:
        while True:
            await first_of(self._wait_broken(), self._wait_moved())
            if self._driver.core.closed:
                return
            await self._establish(rejoining=True)

    async def _wait_broken(self) -> None:
        await self._way.wait_broken()
        # What broke it for us has probably broken it for everybody.
        await asyncio.sleep(FIRST_PAUSE * self._random.random())

    async def _wait_moved(self) -> None:
        while await self._way.route.next_change() is Change.WAKING:
            if not await self._way.is_alive():
                return
        self._driver.check()

    async def _establish(self, *, rejoining: bool) -> None:
        """Keep trying. A change of route makes the attempt under way pointless, so start over."""
        done = False

        async def attempts() -> None:
            nonlocal done
            await self._try_until_up(rejoining)
            done = True

        while not done:
            await first_of(attempts(), self._way.route.next_change())

    async def _try_until_up(self, rejoining: bool) -> None:
        now = self._driver.now
        began, pause, warned = now(), FIRST_PAUSE, False
        while True:
            started = now()
            is_eager = started < began + EAGER_SECONDS
            try:
                await self._way.establish(PATIENCE)
                return
            except PocError as error:
                if not is_retryable(error, rejoining=rejoining):
                    raise
                self._failure = error
            is_news = not warned and now() >= began + WARN_AFTER
            warned |= is_news
            logger.log(logging.WARNING if is_news else logging.DEBUG, "%s", self._failure)
            pause = min(2 * pause, EAGER_PAUSE if is_eager else PATIENT_PAUSE)
            await asyncio.sleep(started + pause * self._random.uniform(0.5, 1) - now())
