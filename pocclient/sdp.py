"""Sessions for applications with their own signalling: we make and read the SDP, you carry it."""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Unpack

from .errors import NotConnected
from .model import Call, FloorTerms
from .net.media import NegotiatedLink
from .session.driver import Driver
from .session.options import Options, Settings
from .session.session import Session
from .tbcp import AckReason

__all__ = ["Endpoint", "endpoint"]


class Endpoint:
    """Our ports and keys. Either `offer` and then `accept`, or `answer`; then use `session`.

    An exchange may be repeated to refresh or change the session. One that fails raises
    ParseError or NegotiationError and changes nothing.
    """

    def __init__(self, media: NegotiatedLink, driver: Driver) -> None:
        self.session = Session(driver)
        self._media = media
        self._driver = driver

    def offer(self) -> str:
        """Return our SDP offer."""
        return self._media.negotiator.offer()

    def accept(self, answer: str) -> None:
        """Start the session with the answer to our offer."""
        self._check_open()
        self._driver.start(self._media.accept(answer), signalled=True)

    def answer(self, offer: str) -> str:
        """Start the session with the other end's offer, and return our answer."""
        self._check_open()
        text, agreement = self._media.answer(offer)
        self._driver.start(agreement, signalled=True)
        return text

    def suspend(self) -> None:
        """The call broke: be RECONNECTING until a new exchange, which gets fresh keys."""
        self._drop_media(park=False)

    def stand_by(self) -> None:
        """There is no call: be on STANDBY until an exchange and `ring`. Needs `standby=True`."""
        self._drop_media(park=True)

    async def ring(self, call: Call) -> AckReason:
        """After an exchange on standby: put the call to the session's answer policy."""
        driver, core = self._driver, self._driver.core
        answers: list[AckReason] = []
        core.standby.ring(call, answers.append, driver.now())
        await driver.when(lambda: bool(answers) or core.standby.call is None or core.closed)
        if core.standby.connected:
            driver.start(core.agreement, signalled=True)
        return answers[0] if answers else AckReason.NOT_ACCEPTED

    async def wait_lost(self) -> None:
        """Wait until the server's media stops answering, or there is no call any more."""
        await self._driver.when(lambda: not self._driver.core.membership.joined)

    def close(self) -> None:
        """The call is over: release the floor, and end the session's iterators."""
        self._driver.close()

    @contextlib.contextmanager
    def _dialling(self) -> Iterator[Callable[[], None]]:
        """Calls wait until what is yielded is called; the next one is then ours, unasked."""
        driver, standby = self._driver, self._driver.core.standby

        def resume(calling: bool = True) -> None:
            standby.resume(driver.now(), calling=calling)
            driver.update()

        standby.hold()
        try:
            yield resume
        finally:
            resume(calling=False)

    async def _wait_for_call(self, present: bool) -> None:
        core = self._driver.core
        await self._driver.when(lambda: (core.standby.call is not None) == present or core.closed)

    def _drop_media(self, *, park: bool) -> None:
        if not self._driver.core.closed:
            self._driver.core.drop_media(self._driver.now(), park=park)
            self._media.link.direct({})
            self._media.negotiator.forget()
            self._driver.update()

    def _check_open(self) -> None:
        if self._driver.core.closed:
            raise NotConnected("The endpoint is closed. Open a new one.")


@contextlib.asynccontextmanager
async def endpoint(
    host: str = "127.0.0.1", *, srtp: bool = False, **options: Unpack[Options]
) -> AsyncIterator[Endpoint]:
    """Open media ports on our address `host`, with the options of `connect()`.

    With `srtp`, offers carry a key and plain media is refused. Without it we still accept an
    offer of SRTP. The keys stand in the SDP, so carry it over something encrypted.
    """
    settings = Settings.of(options)
    media = await NegotiatedLink.open(
        host,
        codec=settings.codec,
        ptime=settings.ptime,
        terms=FloorTerms(),
        require_srtp=srtp,
        as_server=False,
    )
    async with Driver.running(media.link, settings) as driver:
        yield Endpoint(media, driver)
