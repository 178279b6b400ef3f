"""A client's part in repair: agreeing on it, resending our audio, and asking for others'."""

from collections.abc import Callable, Mapping, Sequence

from ..audio import codecs
from ..floor.table import STATES
from ..model import Agreement, PayloadFormat, State, Talker
from ..rtp import packets
from ..rtp.notices import Hello, Notice, Receipt, Span, Welcome
from ..rtp.packets import Nack
from ..rtp.repair.history import History
from ..rtp.repair.resender import Outlet, Resender
from .delivery import KEPT_SECONDS, Delivery
from .recovery import Recovery

MAX_GUARDED_LOSS = 0.15
"""More redundancy would take bits from speech that repair brings whole anyway."""
_DIRECT_ORIGINALS = {rtx: original for original, rtx in codecs.DIRECT_RTX.items()}


class Repairs:
    """Stays silent unless SDP agreed on repair, or in direct mode until the server welcomes it."""

    def __init__(
        self,
        me: Talker,
        recovery: Recovery,
        send_control: Callable[[bytes], None],
        send_audio: Callable[[bytes], None],
    ) -> None:
        self.delivery = Delivery(0.0)
        """Our latest burst."""
        self.resender = Resender(send_audio)
        self.originals: Mapping[int, int] = {}
        """The payload type that each retransmission's stands for."""
        self._me, self._ssrc = me, me.ssrc or 0
        self._recovery = recovery
        self._send_control = send_control
        self._rtx_types: Mapping[int, int] = {}
        self._outlet: Outlet | None = None
        self._wanted = self._direct = False
        self._token = 0

    @property
    def deadline(self) -> float:
        return min(self.resender.deadline, self._recovery.deadline)

    def start(self, agreement: Agreement, *, wanted: bool, signalled: bool) -> None:
        self._wanted = wanted and (not signalled or bool(agreement.rtx_sending))
        self._direct = not signalled
        if signalled:
            self._rtx_types = agreement.rtx_sending if wanted else {}
            self.originals = agreement.rtx_receiving if wanted else {}

    def forget_server(self) -> None:
        """The next one that answers may be another, which does not repair."""
        self._recovery.has_spans = False
        self._outlet = None
        self.resender.clear()
        if self._direct:
            self._rtx_types, self.originals = {}, {}

    def begin(self, delivery: Delivery, format: PayloadFormat) -> None:
        """A burst of ours begins."""
        self.delivery, self._outlet = delivery, None
        self.resender.clear()
        if (rtx_type := self._rtx_types.get(format.payload_type)) is not None:
            delivery.history = History(format.clock_rate, KEPT_SECONDS)
            delivery.confirmed = self._recovery.has_spans
            self._outlet = Outlet(delivery.history, rtx_type)

    def loss_to_guard(self, loss: float) -> float:
        """How much loss the codec's redundancy should be set for."""
        return min(loss, MAX_GUARDED_LOSS) if self._rtx_types else loss

    def after_report(self, *, talking: bool) -> bytes:
        """What to add to a regular report."""
        if not self._wanted:
            return b""
        hello = Hello(self._token, self._recovery.take_settled())
        return packets.build_repairs(self._ssrc, [hello, *(self._span(False) if talking else ())])

    def after_release(self) -> bytes:
        return packets.build_repairs(self._ssrc, self._span(True))

    def receive(self, repairs: Sequence[Nack | Notice], now: float, state: State) -> None:
        for repair in repairs if self._wanted else ():
            match repair:
                case Welcome():
                    self._be_welcomed(repair, now)
                case Receipt():
                    self.delivery.confirm(repair, released=state is State.PENDING_RELEASE)
                case Span() if state in STATES and self._recovery.has_spans:
                    # Until the Welcome we do not know what we have had. It will be said again.
                    self._recovery.note_span(repair, now)
                case Nack(gone=True):
                    self._recovery.note_gone(repair, now)
                case Nack() if repair.source == self._ssrc:
                    self._resend(repair, now)

    def handle_timer(self, now: float) -> None:
        self.resender.pump(now)
        if now >= self._recovery.deadline and (nacks := self._recovery.due(now)):
            self._tell(nacks)

    def _be_welcomed(self, welcome: Welcome, now: float) -> None:
        self._recovery.welcome(now)
        if self._direct:
            self._rtx_types, self.originals = codecs.DIRECT_RTX, _DIRECT_ORIGINALS
        self._token = welcome.token
        if welcome.token:
            self._tell([Hello(welcome.token)])

    def _resend(self, nack: Nack, now: float) -> None:
        if self._outlet is not None:
            if span := self._span(False):
                self._tell(span)
            self.resender.want(self._outlet, map(self._outlet.history.unwrap, nack.numbers), now)
            self.resender.pump(now)

    def _span(self, ended: bool) -> list[Span]:
        return [self.delivery.span(ended=ended)] if self.delivery.awaits_receipt else []

    def _tell(self, repairs: Sequence[Nack | Notice]) -> None:
        report = packets.build_report(self._ssrc, [self._me])
        self._send_control(report + packets.build_repairs(self._ssrc, repairs))
