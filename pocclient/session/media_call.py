"""The endpoint as our own signalling sees it."""

import contextlib
from collections.abc import Callable, Iterator

from ..model import Call
from ..net.media import NegotiatedLink
from ..tbcp import AckReason
from .driver import Driver
from .endpoint import Endpoint


class MediaCall(Endpoint):
    def __init__(self, media: NegotiatedLink, driver: Driver) -> None:
        super().__init__(media, driver)
        self.media, self.driver = media, driver

    @property
    def is_up(self) -> bool:
        return self.driver.core.membership.joined

    async def ring(self, call: Call) -> AckReason:
        reason = await super().ring(call)
        if self.driver.core.standby.connected:
            self.driver.core.membership.expect_answers(self.driver.now())
            self.driver.update()
        return reason

    async def move(self, host: str) -> None:
        """Have our ports on `host`. A server that follows us needs no offer to go on."""
        if host != self.media.negotiator.host:
            await self.media.move(host)
            self.driver.check()

    def require_srtp(self, required: bool) -> None:
        """For the calls that begin after this."""
        self.media.negotiator.require_srtp = required
        self.media.negotiator.forget()

    @contextlib.contextmanager
    def dialling(self) -> Iterator[Callable[[], None]]:
        """Calls wait until what is yielded is called; the next one is then ours, unasked."""
        driver, standby = self.driver, self.driver.core.standby

        def resume(calling: bool = True) -> None:
            standby.resume(driver.now(), calling=calling)
            driver.update()

        standby.hold()
        try:
            yield resume
        finally:
            resume(calling=False)

    async def wait_for_call(self, present: bool) -> None:
        core = self.driver.core
        await self.driver.when(lambda: (core.standby.call is not None) == present or core.closed)
