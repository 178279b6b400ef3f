"""The whole client, without sockets or a clock: datagrams, presses, audio and `now` go in."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from random import Random

from .. import events, tbcp
from ..audio import codecs
from ..errors import ParseError
from ..floor.standby import StandbyMachine
from ..model import (
    ANONYMOUS_URI,
    NEVER,
    Agreement,
    Channel,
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
from .talking import Talking

logger = logging.getLogger(__name__)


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
        self.talking = Talking(
            settings,
            self.stream,
            self.repairs,
            send=send,
            emit=emit,
            on_begin=self.receiver.clear,
            ntp_time=ntp_time,
        )
        self.floor = self.talking.floor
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
        self._uninstalled = {c.format.payload_type: c.missing() for c in codecs.CODECS.values()}
        self._call_begun = False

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
        return min(
            self.membership.deadline,
            self.receiver.deadline,
            self.repairs.deadline,
            self.talking.deadline,
            self.standby.deadline,
        )

    def start(self, agreement: Agreement, now: float, *, signalled: bool) -> None:
        """Begin, or go on under a new agreement."""
        self.talking.agree(agreement, now)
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
            self.talking.release(now, discard=True)
            self.membership.leave(now)
            self._leave_call(now)
            self.receiver.close(now)
            self.closed = True

    def press(self, priority: Priority, now: float, *, live: bool) -> None:
        if self.in_call:
            self.talking.press(priority, now, live=live)
        else:
            self._emit(events.Cancelled(events.CancelCause.NOT_CONNECTED))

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
            return self._receive_rtp(packet, now)
        self.malformed += packet.damaged
        self.membership.receive_control(packet, now)
        loss = self.repairs.loss_to_guard(self.membership.loss)
        self.talking.transmitter.encoder.expect_loss(loss)
        self.receiver.delay.note_round_trip(self.membership.round_trip)
        self.recovery.path.measure(self.membership.round_trip, self.receiver.delay.jitter)
        self.repairs.receive(packet.repairs, now, self.state)
        for message in packet.messages:
            self._receive_message(message, now)
        return True

    def handle_timer(self, now: float) -> None:
        if self.closed:
            return
        self.membership.handle_timer(now)
        self.standby.handle_timer(now)
        self.repairs.handle_timer(now)
        if now >= self.receiver.deadline:
            self.receiver.handle_timer(now)
        self.talking.handle_timer(now)

    def _receive_rtp(self, packet: packets.RtpPacket, now: float) -> bool:
        current, membership = self.receiver.current, self.membership
        if current is None or not self.receiver.receive_next(packet, now):
            self._receive_irregular(packet, now)
            return True
        report_at, state = membership.report_at, self.floor.state
        membership.heard(now)
        self._count(packet, current.format, now)
        return membership.report_at < report_at or self.floor.state is not state

    def _count(self, packet: packets.RtpPacket, format: PayloadFormat, now: float) -> None:
        self.packets_received += 1
        self.talking.hear_other(packet.payload, format, now)
        self.membership.receive_rtp(packet, format.clock_rate, now)

    def _receive_irregular(self, packet: packets.RtpPacket, now: float) -> None:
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
        if original is None:
            self._count(packet, format, now)
            self.recovery.receive(packet, format, now)
        else:
            self.recovery.receive_resent(packet, format, now)

    def _on_live(self, reception: Reception, first: packets.RtpPacket, now: float) -> None:
        if reception.format.payload_type in self.repairs.originals.values():
            self.recovery.follow(reception, now, head_known=bool(first.marker))
        elif self._settings.repair:
            self.recovery.note_unfollowed(reception, now)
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
        self.talking.receive(message, now)
        if isinstance(message, tbcp.Taken):
            talker = _talker_of(message)
            self.roster.remember(talker, now)
            self.receiver.taken(talker, self.participants, now)
        elif isinstance(message, tbcp.Idle) and self.floor.state is not State.HAS_PERMISSION:
            self.receiver.idle(now)
        self.talking.advance(now)

    def _names_us(self, message: tbcp.Message) -> bool:
        if not isinstance(message, tbcp.Taken):
            return False
        if message.talker_ssrc is None:
            return message.uri == self.me.uri and not self.me.anonymous
        return message.talker_ssrc == self.me.ssrc

    def _on_membership(self, joined: bool, now: float) -> None:
        if not joined:
            self._leave_call(now)
            self.repairs.forget_server()
            self.standby.hang_up()
        if not self.parked:
            self._emit(events.Joined() if joined else events.Reconnecting())

    def _leave_call(self, now: float) -> None:
        self.talking.reset(now)
        self.recovery.close(now)
        self.receiver.clear(now)
        self.roster.clear()
        self._call_begun = False
        self.participants = None

    def _send_message(self, message: tbcp.Message) -> None:
        logger.debug("Sending %r", message)
        self._send(Channel.TBCP, tbcp.encode(message))

    def _send_report(self, report: bytes) -> None:
        # Nothing may follow a BYE.
        if not packets.says_goodbye(report):
            report += self.repairs.after_report(talking=self.floor.state is State.HAS_PERMISSION)
        self._send(Channel.RTCP, report)


def _talker_of(taken: tbcp.Taken) -> Talker:
    if taken.privacy or taken.uri == ANONYMOUS_URI:
        return Talker(taken.anonymous_identity or ANONYMOUS_URI, None, taken.talker_ssrc, True)
    return Talker(taken.uri, taken.name, taken.talker_ssrc)
