"""A request for the floor on behalf of another user."""

from collections.abc import Callable
from dataclasses import dataclass

from .. import events, tbcp
from ..model import NEVER
from .timers import Timers

Verdict = events.Denied | events.Cancelled | None
"""None means that the other user was offered the floor, or queued for it."""


@dataclass
class Delegation:
    """Repeats the request until its effect shows: the message has no answer of its own."""

    request: tbcp.RequestFor
    send: Callable[[tbcp.Message], None]
    report: Callable[[Verdict], None]
    timers: Timers
    started: float

    def __post_init__(self) -> None:
        self.deadline = self.started
        self._attempts = 0

    @property
    def finished(self) -> bool:
        return self.deadline == NEVER

    def handle_timer(self, now: float) -> None:
        if now < self.deadline:
            return
        if now >= self.started + self.timers.give_up:
            self.finish(events.Cancelled(events.CancelCause.TIMED_OUT))
            return
        self._attempts += 1
        self.deadline = now + self.timers.resend_delay(self._attempts)
        self.send(self.request)

    def receive(self, message: tbcp.Message) -> None:
        match message:
            case tbcp.Taken(talker_ssrc=self.request.designated) | tbcp.QueueStatus(queued=True):
                self.finish(None)
            case tbcp.Deny():
                self.finish(events.Denied(message.reason, message.phrase))

    def finish(self, verdict: Verdict) -> None:
        if not self.finished:
            self.deadline = NEVER
            self.report(verdict)
