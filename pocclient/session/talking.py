"""The talking side of a client: ties the transmitter to the floor, so that neither runs alone."""

import logging
from collections.abc import Callable
from dataclasses import replace

from .. import events, tbcp
from ..audio import codecs
from ..audio.pcm import Audio
from ..floor.delegation import Delegation, Verdict
from ..floor.machine import FloorMachine
from ..model import NEVER, Agreement, Channel, FloorTerms, PayloadFormat, State
from ..rtp.outgoing import OutgoingStream
from ..tbcp import Priority
from .options import Settings
from .repairs import Repairs
from .transmitter import Transmitter

logger = logging.getLogger(__name__)

GRANT_PATIENCE = 1.0
"""A word that is over before the grant is still sent, if the grant comes this soon after the
press."""

_END_OF_TURN = (events.Denied, events.Cancelled, events.Released, events.Revoked)


class Talking:
    """Call `handle_timer` at `deadline`, and `advance` after a floor message."""

    def __init__(
        self,
        settings: Settings,
        stream: OutgoingStream,
        repairs: Repairs,
        *,
        send: Callable[[Channel, bytes], None],
        emit: Callable[[events.Event], None],
        on_begin: Callable[[float], None],
        ntp_time: Callable[[float], int],
    ) -> None:
        self._settings, self._stream, self._repairs = settings, stream, repairs
        self._send, self._emit, self._on_begin = send, emit, on_begin
        self.floor = FloorMachine(
            stream.ssrc, self._tell, self._on_floor, ntp_time, FloorTerms(), settings.timers
        )
        self.floor.talk_limit = settings.talk_limit
        self.transmitter = self._new_transmitter(codecs.direct_formats(settings.codec)[0], 20)
        self._delegation: Delegation | None = None
        self._capture_until = self._patient_until = NEVER
        self._release_unreported = False

    @property
    def deadline(self) -> float:
        waiting = self.transmitter.finished and not self.transmitter.started
        return min(
            self.floor.deadline,
            self.transmitter.deadline,
            self._capture_until,
            self._patient_until if waiting else NEVER,
            self._delegation.deadline if self._delegation else NEVER,
        )

    @property
    def _awaits_receipt(self) -> bool:
        return self.floor.state is State.PENDING_RELEASE and self._repairs.delivery.awaits_receipt

    def agree(self, agreement: Agreement, now: float) -> None:
        format = agreement.sending[0]
        ptime = codecs.nearest_ptime(format.codec, agreement.ptime)
        is_new = (format, ptime) != (self.transmitter.format, self.transmitter.ptime)
        # On hold nobody hears us, and the microphone must not still be keyed at the resume.
        if is_new or not agreement.heard:
            self.release(now, discard=True)
        if is_new:
            self.transmitter = self._new_transmitter(format, ptime)
        terms = agreement.floor or FloorTerms()
        self.floor.terms = terms if agreement.heard else replace(terms, max_priority=Priority.NONE)

    def reset(self, now: float) -> None:
        """The call is over, or the server lost."""
        self._end_delegation(events.CancelCause.NOT_CONNECTED)
        self.floor.reset(now)
        self._report_release(self._repairs.delivery.undelivered)

    def press(self, priority: Priority, now: float, *, live: bool) -> None:
        self._end_delegation(events.CancelCause.RELEASED)
        if not self.transmitter.is_open:
            self.transmitter.open(live=live)
            self._patient_until = now + GRANT_PATIENCE
        elif self.transmitter.live:
            # Pressed again before the last words were out: the burst simply goes on.
            self.transmitter.finished, self._capture_until = False, NEVER
        self.floor.press(priority, now)
        self.advance(now)

    def release(self, now: float, *, discard: bool = False) -> None:
        if discard or not self.transmitter.is_open or self.floor.state is State.QUEUED:
            self.floor.release(now)
        elif not self.transmitter.finished:
            tail = self._settings.tail if self.transmitter.live else 0.0
            self._capture_until = min(self._capture_until, now + tail)
            self.advance(now)

    def stop_awaiting_receipt(self) -> None:
        """A new press cannot wait to learn how the last burst fared, so that one is over."""
        self._report_release(0.0)

    def write(self, audio: Audio, now: float) -> None:
        """Take audio. Unless we are asking for the floor or have it, it goes nowhere."""
        if self.floor.state is not State.QUEUED and now < self._capture_until:
            self.transmitter.write(audio, now)
        self.advance(now)

    def request_for(
        self, ssrc: int, priority: Priority, report: Callable[[Verdict], None], now: float
    ) -> None:
        self._end_delegation(events.CancelCause.RELEASED)
        floor = self.floor
        if wait := floor.retry_after(now):
            report(events.Denied(tbcp.DenyReason.RETRY_AFTER, retry_after=wait))
            return
        timestamp = floor.ntp_time(now) if floor.terms.timestamps else None
        request = tbcp.RequestFor(floor.ssrc, ssrc, floor.terms.priority_field(priority), timestamp)
        self._delegation = Delegation(request, self._tell, report, floor.timers, now)
        self._delegation.handle_timer(now)

    def receive(self, message: tbcp.Message, now: float) -> None:
        if self._delegation:
            self._delegation.receive(message)
        if self._repairs.delivery.final:
            self._report_release(self._repairs.delivery.undelivered)
        # A server that gives receipts sends one with each word that our turn is over.
        if not (self._awaits_receipt and isinstance(message, tbcp.Idle | tbcp.Taken)):
            self.floor.receive(message, now)
        if self.floor.retry_after(now):
            self._end_delegation(events.CancelCause.DEQUEUED)

    def hear_other(self, payload: bytes, format: PayloadFormat, now: float) -> None:
        if self.floor.state is State.PENDING_RELEASE and not self._awaits_receipt:
            self.floor.hear_other(now)
        if payload and format.codec == self.transmitter.format.codec:
            self.transmitter.encoder.hear(payload)

    def handle_timer(self, now: float) -> None:
        self.floor.handle_timer(now)
        if self._delegation:
            self._delegation.handle_timer(now)
        self.advance(now)

    def advance(self, now: float) -> None:
        """Send the audio that is due, and the Release once the last of it is out."""
        transmitter = self.transmitter
        if self.floor.state is not State.PENDING_RELEASE:
            self._report_release(self._repairs.delivery.undelivered)
        if now >= self._capture_until:
            self._capture_until = NEVER
            transmitter.finish(now)
        if self.floor.state is State.HAS_PERMISSION:
            if not transmitter.started:
                self._on_begin(now)
                self._repairs.begin(transmitter.delivery, transmitter.format)
                transmitter.start(now)
            transmitter.pump(now)
            if transmitter.sent and not self._settings.ignore_sequence:
                self.floor.last_sequence = self._stream.last_sequence
            if transmitter.drained:
                self.floor.release(now)
        elif transmitter.finished and (now >= self._patient_until or not transmitter.holds_speech):
            transmitter.stop()
            self.floor.release(now)

    def _on_floor(self, event: events.Event) -> None:
        if isinstance(event, _END_OF_TURN):
            self.transmitter.cut_short = not self.transmitter.drained
            self.transmitter.stop()
            self._capture_until = NEVER
        elif isinstance(event, events.Queued):
            self.transmitter.discard()
        if isinstance(event, events.Released) and self._awaits_receipt:
            self._release_unreported = True
        else:
            self._emit(event)

    def _report_release(self, undelivered: float) -> None:
        if self._release_unreported:
            self._release_unreported = False
            self._emit(events.Released(round(undelivered, 3)))

    def _end_delegation(self, cause: events.CancelCause) -> None:
        if self._delegation:
            self._delegation.finish(events.Cancelled(cause))
            self._delegation = None

    def _tell(self, message: tbcp.Message) -> None:
        logger.debug("Sending %r", message)
        span = self._repairs.after_release() if isinstance(message, tbcp.Release) else b""
        self._send(Channel.TBCP, tbcp.encode(message) + span)

    def _new_transmitter(self, format: PayloadFormat, ptime: int) -> Transmitter:
        return Transmitter(format, ptime, self._stream, lambda data: self._send(Channel.RTP, data))
