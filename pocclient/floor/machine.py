"""Runs the table: turns messages, presses and time into inputs, and carries out the actions."""

from collections.abc import Callable
from dataclasses import dataclass

from .. import events, tbcp
from ..events import CancelCause
from ..model import NEVER, FloorTerms, State
from ..tbcp import DenyReason, Priority, RevokeReason
from .table import TABLE, Input
from .timers import Timers

UNANSWERED_POLLS = 3
REVOKE_WAIT = 2.0
"""Past the server's limit we wait this long for its Revoke, which brings the retry-after."""
DEFAULT_ALERT_MARGIN = 5.0
CROSSING = 0.9
STALE_IDLES = 0.5
"""The holder takes an Idle for a late one, unless another came at least this long before."""

_CANCEL_CAUSES = {
    Input.RELEASE: CancelCause.RELEASED,
    Input.EXPIRED: CancelCause.TIMED_OUT,
    Input.NOT_QUEUED: CancelCause.DEQUEUED,
    Input.IDLE: CancelCause.DEQUEUED,
    Input.RESET: CancelCause.NOT_CONNECTED,
}


@dataclass(frozen=True)
class Step:
    """One input, with what came with it."""

    cause: Input
    now: float
    message: tbcp.Message | None = None
    priority: Priority = Priority.NORMAL


@dataclass
class FloorMachine:
    """One client's claim on the floor."""

    ssrc: int
    send: Callable[[tbcp.Message], None]
    emit: Callable[[events.Event], None]
    ntp_time: Callable[[float], int]
    terms: FloorTerms
    timers: Timers
    talk_limit: float | None = None

    def __post_init__(self) -> None:
        self.state = State.NO_PERMISSION
        self.last_sequence: int | None = None
        """Of this burst's latest RTP packet; the sender keeps it up to date."""
        self.barred_until = -NEVER
        self.talk_ends = NEVER
        self._tick_at = self._expires_at = NEVER
        self._attempts = 0
        self._priority = Priority.NORMAL
        self._priority_changed = False
        self._timestamp: int | None = None
        self._position: events.Queued | None = None
        self._grant = tbcp.Granted(0)
        self._granted_at = 0.0
        self._remembered: Priority | None = None
        self._first_idle_at = NEVER
        self._released_at = -NEVER

    @property
    def deadline(self) -> float:
        return min(self._tick_at, self._expires_at)

    def press(self, priority: Priority, now: float) -> None:
        barred = now < self.barred_until or self.terms.max_priority == Priority.NONE
        self._run(Step(Input.BARRED_PRESS if barred else Input.PRESS, now, priority=priority))

    def release(self, now: float) -> None:
        self._run(Step(Input.RELEASE, now))

    def reset(self, now: float) -> None:
        self._run(Step(Input.RESET, now))

    def hear_other(self, now: float) -> None:
        """Somebody else's audio has come."""
        self._run(Step(Input.AUDIO, now))

    def handle_timer(self, now: float) -> None:
        if now >= self._expires_at:
            self._expires_at = NEVER
            self._run(Step(Input.EXPIRED, now))
        elif now >= self._tick_at:
            self._tick_at = NEVER
            self._run(Step(Input.TICK, now))

    def receive(self, message: tbcp.Message, now: float) -> None:
        """Take a message from the server. A Taken must name somebody else."""
        match message:
            case tbcp.Granted():
                cause = Input.GRANTED
                if self.state not in (State.OFFERED, State.HAS_PERMISSION):
                    self._grant, self._granted_at = message, now
            case tbcp.Deny():
                cause = Input.DENY
            case tbcp.Taken():
                cause = Input.TAKEN if self.terms.queuing else Input.TAKEN_NO_QUEUE
            case tbcp.Idle():
                repeated = now >= self._first_idle_at + STALE_IDLES
                cause = Input.REPEATED_IDLE if repeated else Input.IDLE
                if self.state is State.HAS_PERMISSION:
                    self._first_idle_at = min(self._first_idle_at, now)
            case tbcp.Revoke(retry_after=0) if self._crossed_our_release(now):
                return
            case tbcp.Revoke(retry_after=0):
                cause = Input.REVOKE
            case tbcp.Revoke():
                cause = Input.REVOKE_AND_WAIT
                if now >= self.barred_until:
                    self.barred_until = now + message.retry_after
            case tbcp.QueueStatus() if self.terms.queuing:
                cause = Input.QUEUED if message.queued else Input.NOT_QUEUED
            case _:
                return
        self._run(Step(cause, now, message))

    def retry_after(self, now: float) -> float:
        """The seconds that T12 still has to run."""
        return max(0.0, self.barred_until - now)

    def _crossed_our_release(self, now: float) -> bool:
        """Answering such a Revoke again would withdraw the request that we have made since."""
        is_asking = self.state in (State.PENDING_REQUEST, State.QUEUED)
        return is_asking and now < self._released_at + CROSSING

    def _run(self, step: Step) -> None:
        row = TABLE.get((self.state, step.cause))
        if row is None:
            return
        if row.to is not self.state:
            self.state = row.to
            self._tick_at = self._expires_at = self.talk_ends = self._first_idle_at = NEVER
            self._attempts = 0
        for action in row.actions:
            getattr(self, f"_{action}")(step)
        if self.state is State.NO_PERMISSION and self._remembered is not None:
            priority, self._remembered = self._remembered, None
            self.press(priority, step.now)

    # Actions that send.

    def _begin_request(self, step: Step) -> None:
        self._priority, self._priority_changed = step.priority, False
        self._timestamp = self.ntp_time(step.now) if self.terms.timestamps else None
        self._position = self.last_sequence = None
        self._expires_at = step.now + self.timers.give_up
        self.emit(events.Requested(step.priority))

    def _request(self, step: Step) -> None:
        self._send_until_answered(self._request_message(), step.now)

    def _change_priority(self, step: Step) -> None:
        if step.priority != self._priority:
            self._priority, self._priority_changed = step.priority, True
            self.send(self._request_message())

    def _poll(self, step: Step) -> None:
        # A change of priority that got no answer is asked again; the answer is the same.
        poll = tbcp.QueueStatusRequest(self.ssrc)
        self.send(self._request_message() if self._priority_changed else poll)
        self._tick_at = step.now + self.timers.queue_poll

    def _let_go(self, step: Step) -> None:
        self._expires_at = step.now + self.timers.give_up
        self._resend_release(step)

    def _resend_release(self, step: Step) -> None:
        self._released_at = step.now
        self._send_until_answered(tbcp.Release(self.ssrc, self.last_sequence), step.now)

    def _disown(self, step: Step) -> None:
        # The server thinks that we hold the floor, and may grant nothing until we let go.
        self.send(tbcp.Release(self.ssrc, None))
        self._released_at = step.now
        # That also withdraws any request of ours, so the next must not look like a late copy.
        self._timestamp = self.ntp_time(step.now) if self.terms.timestamps else None

    def _request_message(self) -> tbcp.Request:
        priority = self.terms.priority_field(self._priority, changed=self._priority_changed)
        return tbcp.Request(self.ssrc, priority, self._timestamp)

    def _send_until_answered(self, message: tbcp.Message, now: float) -> None:
        self._attempts += 1
        self._tick_at = now + self.timers.resend_delay(self._attempts)
        self.send(message)

    # Actions that report.

    def _begin_talking(self, step: Step) -> None:
        grant = self._grant
        server_limit = NEVER
        if grant.stop_talking and grant.stop_talking != tbcp.UNLIMITED:
            server_limit = grant.stop_talking - (step.now - self._granted_at)
        own_limit = self.talk_limit or NEVER
        limit = min(server_limit, own_limit)
        margin: float | None = grant.alert_margin
        if margin is None or margin == tbcp.WITHHELD or own_limit < server_limit:
            margin = min(DEFAULT_ALERT_MARGIN, limit / 4)
        self.talk_ends = step.now + limit
        self._tick_at = self.talk_ends - margin
        self._expires_at = step.now + min(server_limit + REVOKE_WAIT, own_limit)
        self.emit(events.Granted(None if limit == NEVER else limit, grant.participants or None))

    def _report_time_left(self, step: Step) -> None:
        self.emit(events.TimeAlmostUp(max(0.0, self.talk_ends - step.now)))

    def _report_position(self, step: Step) -> None:
        status = step.message
        assert isinstance(status, tbcp.QueueStatus)
        self._priority_changed = False
        self._tick_at = step.now + self.timers.queue_poll
        self._expires_at = step.now + self.timers.queue_poll * (UNANSWERED_POLLS + 1)
        ahead = None if status.position == tbcp.WITHHELD else status.position
        position = events.Queued(ahead, status.priority)
        if position != self._position:
            self._position = position
            self.emit(position)

    def _report_denied(self, step: Step) -> None:
        self._remembered = None
        if isinstance(step.message, tbcp.Deny):
            self.emit(events.Denied(step.message.reason, step.message.phrase))
        elif step.cause is Input.TAKEN_NO_QUEUE:
            self.emit(events.Denied(DenyReason.FLOOR_TAKEN))
        elif wait := self.retry_after(step.now):
            self.emit(events.Denied(DenyReason.RETRY_AFTER, retry_after=wait))
        else:
            self.emit(events.Denied(DenyReason.LISTEN_ONLY))

    def _report_cancelled(self, step: Step) -> None:
        self.emit(events.Cancelled(_CANCEL_CAUSES[step.cause]))

    def _report_released(self, step: Step) -> None:
        self.emit(events.Released())

    def _report_revoked(self, step: Step) -> None:
        if isinstance(step.message, tbcp.Revoke):
            reason = step.message.reason
        elif step.cause is Input.EXPIRED:
            reason = RevokeReason.TOO_LONG
        else:
            reason = RevokeReason.NO_PERMISSION
        self.emit(events.Revoked(reason, self.retry_after(step.now)))

    def _report_offer(self, step: Step) -> None:
        self.last_sequence = None
        self._expires_at = step.now + self.timers.offer
        self.emit(events.Offered(self.timers.offer))

    def _end_offer(self, step: Step) -> None:
        self.emit(events.OfferEnded())

    def _remember_press(self, step: Step) -> None:
        self._remembered = step.priority

    def _forget_press(self, step: Step) -> None:
        if self._remembered is not None:
            self._remembered = None
            self._report_cancelled(step)
