"""The whole client, without sockets or a clock: datagrams, presses, audio and `now` go in."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random

from .. import events, tbcp
from ..audio import codecs
from ..audio.pcm import Audio
from ..errors import ParseError
from ..floor.delegation import Delegation, Verdict
from ..floor.machine import FloorMachine
from ..floor.standby import StandbyMachine
from ..model import (
    ANONYMOUS_URI,
    NEVER,
    Agreement,
    Channel,
    FloorTerms,
    PayloadFormat,
    State,
    Talker,
)
from ..rtp import packets
from ..rtp.outgoing import OutgoingStream
from ..rtp.reception import Reception
from ..tbcp import Priority
from .membership import Membership
from .options import Settings
from .receiver import Receiver
from .recovery import Recovery
from .repairs import Repairs
from .roster import Roster
from .transmitter import Transmitter

logger = logging.getLogger(__name__)

GRANT_PATIENCE = 1.0
"""A word that is over before the grant is still sent, if the grant comes this soon after the
press."""

_END_OF_TURN = (events.Denied, events.Cancelled, events.Released, events.Revoked)


class ClientCore:
    """Joins the floor, standby, RTCP and audio parts. Call `handle_timer` at `deadline`."""

    def __init__(
        self,
        settings: Settings,
        ssrc: int,
        *,
        send: Callable[[Channel, bytes], None],
        emit: Callable[[events.Event], None],
        on_burst: Callable[[Reception], None],
        ntp_time: Callable[[float], int],
        random: Random,
    ) -> None:
        self.me = Talker(settings.user or f"sip:{ssrc:08x}@pocclient.invalid", settings.name, ssrc)
        if settings.private:
            self.me = Talker(ANONYMOUS_URI, None, ssrc, anonymous=True)
        self.closed = False
        self.parked = False
        """Between calls that each bring their own media, so that having none is no fault."""
        self.malformed = self.packets_received = 0
        self.participants: int | None = None
        self.stream = OutgoingStream(ssrc, random)
        self._settings = settings
        self._send = send
        self._emit = emit
        timers = settings.timers
        self.roster = Roster(ssrc, emit)
        self.membership = Membership(
            self.me,
            self.stream,
            self.roster,
            self._send_report,
            self._on_membership,
            ntp_time,
            timers,
            random,
        )
        self.receiver = Receiver(emit, self._on_live, self.roster.look_up, timers.end_of_media)
        self.recovery = Recovery(self.receiver, on_burst)
        self.repairs = Repairs(
            self.me, self.recovery, partial(send, Channel.RTCP), partial(send, Channel.RTP)
        )
        self._on_burst = on_burst
        self._release_unconfirmed = False
        self.floor = FloorMachine(
            ssrc, self._send_message, self._on_floor, ntp_time, FloorTerms(), timers
        )
        self.floor.talk_limit = settings.talk_limit
        self.standby = StandbyMachine(
            ssrc,
            self._send_message,
            emit,
            settings.answer,
            settings.dispatch_capable,
            timers,
            settings.do_not_disturb,
        )
        self.agreement = Agreement(sending=(), receiving={})
        self.transmitter = self._new_transmitter(codecs.direct_formats(settings.codec)[0], 20)
        self._uninstalled = {c.format.payload_type: c.missing() for c in codecs.CODECS.values()}
        self._call_begun = False
        self._delegation: Delegation | None = None
        self._capture_until = self._patient_until = NEVER

    @property
    def in_call(self) -> bool:
        return self.membership.joined and (self.standby.connected or not self._settings.standby)

    @property
    def state(self) -> State:
        if self.in_call:
            return self.floor.state
        if self.closed:
            return State.CLOSED
        if not self.membership.joined and not self.parked:
            return State.RECONNECTING
        return State.RINGING if self.standby.call else State.STANDBY

    @property
    def deadline(self) -> float:
        if self.closed:
            return NEVER
        waiting = self.transmitter.finished and not self.transmitter.started
        return min(
            self.membership.deadline,
            self.receiver.deadline,
            self.repairs.deadline,
            self.floor.deadline,
            self.standby.deadline,
            self.transmitter.deadline,
            self._capture_until,
            self._patient_until if waiting else NEVER,
            self._delegation.deadline if self._delegation else NEVER,
        )

    def start(self, agreement: Agreement, now: float, *, signalled: bool) -> None:
        """Begin, or go on under a new agreement."""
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
        self.agreement = agreement
        self.repairs.start(agreement, wanted=self._settings.repair, signalled=signalled)
        self.membership.extended_reports = agreement.extended_reports
        self.membership.start(now, signalled=signalled)
        if self.in_call and not self._call_begun:
            self._call_begun = True
            if agreement.granted:
                self._receive_message(tbcp.Granted(0), now)

    def drop_media(self, now: float, *, park: bool) -> None:
        """The call is over, or broke. Wait for the next on standby, or as reconnecting."""
        was_up = self.parked or self.membership.joined
        self.membership.leave(now)
        self._leave_call(now)
        self.repairs.forget_server()
        self.standby.hang_up()
        self.parked = park
        if park != was_up:
            self._emit(events.Joined() if park else events.Reconnecting())

    def close(self, now: float) -> None:
        if not self.closed:
            self.release(now, discard=True)
            self.membership.leave(now)
            self._leave_call(now)
            self.receiver.close(now)
            self.closed = True

    def press(self, priority: Priority, now: float, *, live: bool) -> None:
        if not self.in_call:
            self._emit(events.Cancelled(events.CancelCause.NOT_CONNECTED))
            return
        self._end_delegation(events.CancelCause.RELEASED)
        if not self.transmitter.is_open:
            self.transmitter.open(live=live)
            self._patient_until = now + GRANT_PATIENCE
        elif self.transmitter.live:
            # Pressed again before the last words were out: the burst simply goes on.
            self.transmitter.finished, self._capture_until = False, NEVER
        self.floor.press(priority, now)
        self._advance(now)

    def release(self, now: float, *, discard: bool = False) -> None:
        if discard or not self.transmitter.is_open or self.floor.state is State.QUEUED:
            self.floor.release(now)
        elif not self.transmitter.finished:
            tail = self._settings.tail if self.transmitter.live else 0.0
            self._capture_until = min(self._capture_until, now + tail)
            self._advance(now)

    def stop_awaiting_receipt(self) -> None:
        """A new press cannot wait to learn how the last burst fared, so that one is over."""
        self._report_release(0.0)

    def write(self, audio: Audio, now: float) -> None:
        """Take audio. Unless we are asking for the floor or have it, it goes nowhere."""
        if self.floor.state is not State.QUEUED and now < self._capture_until:
            self.transmitter.write(audio, now)
        self._advance(now)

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
        self._delegation = Delegation(request, self._send_message, report, floor.timers, now)
        self._delegation.handle_timer(now)

    def receive(self, datagram: bytes, now: float) -> bool:
        """Return False if the state and the deadline are as they were, as after most audio."""
        if self.closed:
            return False
        try:
            packet = packets.parse(datagram)
        except ParseError as error:
            self.malformed += 1
            logger.debug("Dropped a malformed datagram: %s", error)
            return False
        if isinstance(packet, packets.RtpPacket):
            before = (self._listening_deadline, self.floor.state)
            self._receive_rtp(packet, now)
            return self._listening_deadline < before[0] or self.floor.state is not before[1]
        self.malformed += packet.damaged
        self.membership.receive_control(packet, now)
        self.transmitter.encoder.expect_loss(self.repairs.loss_to_guard(self.membership.loss))
        self.recovery.path.measure(self.membership.round_trip, self.receiver.delay.jitter)
        self.repairs.receive(packet.repairs, now, self.state)
        if self.repairs.delivery.final:
            self._report_release(self.repairs.delivery.undelivered)
        for message in packet.messages:
            self._receive_message(message, now)
        return True

    def handle_timer(self, now: float) -> None:
        if self.closed:
            return
        self.membership.handle_timer(now)
        self.floor.handle_timer(now)
        self.standby.handle_timer(now)
        self.repairs.handle_timer(now)
        if now >= self.receiver.deadline:
            self.receiver.handle_timer(now)
        if self._delegation:
            self._delegation.handle_timer(now)
        self._advance(now)

    @property
    def _listening_deadline(self) -> float:
        return min(self.membership.report_at, self.receiver.deadline, self.recovery.deadline)

    @property
    def _awaits_receipt(self) -> bool:
        return self.floor.state is State.PENDING_RELEASE and self.repairs.delivery.awaits_receipt

    def _advance(self, now: float) -> None:
        """Send the audio that is due, and the Release once the last of it is out."""
        transmitter = self.transmitter
        if self.floor.state is not State.PENDING_RELEASE:
            self._report_release(self.repairs.delivery.undelivered)
        if now >= self._capture_until:
            self._capture_until = NEVER
            transmitter.finish(now)
        if self.floor.state is State.HAS_PERMISSION:
            if not transmitter.started:
                self.receiver.clear(now)
                self.repairs.begin(transmitter.delivery, transmitter.format)
                transmitter.start(now)
            transmitter.pump(now)
            if transmitter.sent and not self._settings.ignore_sequence:
                self.floor.last_sequence = self.stream.last_sequence
            if transmitter.drained:
                self.floor.release(now)
        elif transmitter.finished and (now >= self._patient_until or not transmitter.holds_speech):
            transmitter.stop()
            self.floor.release(now)

    def _receive_rtp(self, packet: packets.RtpPacket, now: float) -> None:
        original = self.repairs.originals.get(packet.payload_type)
        format = self.agreement.receiving.get(packet.payload_type if original is None else original)
        current = self.receiver.current
        if (format is None or not packet.payload) and current and current.ssrc == packet.ssrc:
            # DTMF or comfort noise, which share the talker's sequence numbers.
            format = current.format
            packet = replace(packet, payload_type=format.payload_type, payload=b"")
        elif format is None or len(packet.payload) < (1 if original is None else 2):
            if advice := self._uninstalled.pop(packet.payload_type, None):
                logger.warning("Somebody talks in a codec that is missing here. %s", advice)
            self.malformed += 1
            return
        self.membership.heard(now)
        if not self.in_call or packet.ssrc == self.me.ssrc:
            return
        if original is not None:
            self.recovery.receive_resent(packet, format, now)
            return
        self.packets_received += 1
        if self.floor.state is State.PENDING_RELEASE and not self._awaits_receipt:
            self.floor.hear_other(now)
        self.membership.receive_rtp(packet, format.clock_rate, now)
        self.recovery.receive(packet, format, now)
        if packet.payload and format.codec == self.transmitter.format.codec:
            self.transmitter.encoder.hear(packet.payload)

    def _on_live(self, reception: Reception, first: packets.RtpPacket, now: float) -> None:
        if reception.format.payload_type in self.repairs.originals.values():
            self.recovery.follow(reception, first, now)
        self._on_burst(reception)

    def _receive_message(self, message: tbcp.Message, now: float) -> None:
        logger.debug("Received %r", message)
        if isinstance(message, tbcp.Taken) and message.wants_ack:
            self._send_message(tbcp.Ack(self.stream.ssrc, tbcp.Subtype.TAKEN_WITH_ACK))
        if isinstance(message, tbcp.Connect | tbcp.Disconnect):
            self._receive_call_control(message, now)
        elif self.in_call and not self._names_us(message):
            self._receive_floor_control(message, now)

    def _receive_call_control(self, message: tbcp.Connect | tbcp.Disconnect, now: float) -> None:
        if not self._settings.standby:
            # Our one call was not set up this way, and does not end this way.
            if isinstance(message, tbcp.Connect):
                ack = tbcp.Ack(self.stream.ssrc, tbcp.Subtype.CONNECT, tbcp.AckReason.BUSY)
            else:
                ack = tbcp.Ack(self.stream.ssrc, tbcp.Subtype.DISCONNECT)
            self._send_message(ack)
            return
        if isinstance(message, tbcp.Disconnect):
            self._leave_call(now)
        self.standby.receive(message, now)

    def _receive_floor_control(self, message: tbcp.Message, now: float) -> None:
        if isinstance(message, tbcp.Granted | tbcp.Taken):
            self.participants = message.participants or None
        if self._delegation:
            self._delegation.receive(message)
        # Our server sends its receipt with the first word that the floor has moved on.
        if not (self._awaits_receipt and isinstance(message, tbcp.Idle | tbcp.Taken)):
            self.floor.receive(message, now)
        if self.floor.retry_after(now):
            self._end_delegation(events.CancelCause.DEQUEUED)
        if isinstance(message, tbcp.Taken):
            talker = _talker_of(message)
            self.roster.remember(talker, now)
            self.receiver.taken(talker, self.participants, now)
        elif isinstance(message, tbcp.Idle) and self.floor.state is not State.HAS_PERMISSION:
            self.receiver.idle(now)
        self._advance(now)

    def _names_us(self, message: tbcp.Message) -> bool:
        if not isinstance(message, tbcp.Taken):
            return False
        if message.talker_ssrc is None:
            return message.uri == self.me.uri and not self.me.anonymous
        return message.talker_ssrc == self.me.ssrc

    def _on_floor(self, event: events.Event) -> None:
        if isinstance(event, _END_OF_TURN):
            self.transmitter.cut_short = not self.transmitter.drained
            self.transmitter.stop()
            self._capture_until = NEVER
        elif isinstance(event, events.Queued):
            self.transmitter.discard()
        if isinstance(event, events.Released) and self._awaits_receipt:
            self._release_unconfirmed = True
        else:
            self._emit(event)

    def _report_release(self, undelivered: float) -> None:
        if self._release_unconfirmed:
            self._release_unconfirmed = False
            self._emit(events.Released(round(undelivered, 3)))

    def _on_membership(self, joined: bool, now: float) -> None:
        if not joined:
            self._leave_call(now)
            self.repairs.forget_server()
            self.standby.hang_up()
        if not self.parked:
            self._emit(events.Joined() if joined else events.Reconnecting())

    def _leave_call(self, now: float) -> None:
        self._end_delegation(events.CancelCause.NOT_CONNECTED)
        self.floor.reset(now)
        self._report_release(self.repairs.delivery.undelivered)
        self.recovery.close(now)
        self.receiver.clear(now)
        self.roster.clear()
        self._call_begun = False
        self.participants = None

    def _end_delegation(self, cause: events.CancelCause) -> None:
        if self._delegation:
            self._delegation.finish(events.Cancelled(cause))
            self._delegation = None

    def _send_message(self, message: tbcp.Message) -> None:
        logger.debug("Sending %r", message)
        span = self.repairs.after_release() if isinstance(message, tbcp.Release) else b""
        self._send(Channel.TBCP, tbcp.encode(message) + span)

    def _send_report(self, report: bytes) -> None:
        # Nothing may follow a BYE.
        if not packets.says_goodbye(report):
            report += self.repairs.after_report(talking=self.floor.state is State.HAS_PERMISSION)
        self._send(Channel.RTCP, report)

    def _new_transmitter(self, format: PayloadFormat, ptime: int) -> Transmitter:
        return Transmitter(format, ptime, self.stream, lambda data: self._send(Channel.RTP, data))


def _talker_of(taken: tbcp.Taken) -> Talker:
    if taken.privacy or taken.uri == ANONYMOUS_URI:
        return Talker(taken.anonymous_identity or ANONYMOUS_URI, None, taken.talker_ssrc, True)
    return Talker(taken.uri, taken.name, taken.talker_ssrc)
