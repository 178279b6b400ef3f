"""A session whose media is settled by SDP."""

from ..errors import NotConnected
from ..model import Call, FloorTerms
from ..net.media import NegotiatedLink
from ..tbcp import AckReason
from .driver import Driver
from .options import Settings
from .session import Session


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
        await self._driver.wait_lost()

    def close(self) -> None:
        """The call is over: release the floor, and end the session's iterators."""
        self._driver.close()

    def _drop_media(self, *, park: bool) -> None:
        if not self._driver.core.closed:
            if not park:
                self._driver.core.membership.stop()
            self._driver.core.drop_media(self._driver.now(), park=park)
            self._media.link.direct({})
            self._media.negotiator.forget()
            self._driver.update()

    def _check_open(self) -> None:
        if self._driver.core.closed:
            raise NotConnected("The endpoint is closed. Open a new one.")


async def open_media(host: str, settings: Settings, *, srtp: bool) -> NegotiatedLink:
    return await NegotiatedLink.open(
        host,
        codec=settings.codec,
        ptime=settings.ptime,
        terms=FloorTerms(),
        require_srtp=srtp,
        as_server=False,
        repair=settings.repair,
    )
