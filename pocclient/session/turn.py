"""One press of ours, from the request to the end of the burst."""

from dataclasses import dataclass, field

from .. import events
from ..errors import FloorDenied, FloorRevoked, FloorTimeout, NotConnected, PocError, ServerLost
from ..tbcp import RevokeReason
from .delivery import Delivery

Outcome = events.Granted | events.Denied | events.Cancelled

CONCEALED = 0.045
"""So little missing audio is not heard, and is no reason for an error."""


@dataclass
class Turn:
    """What has become of a press so far."""

    outcome: Outcome | None = None
    ending: events.Released | events.Revoked | None = None
    delivery: Delivery = field(default_factory=lambda: Delivery(0.0))
    cut_short: bool = False
    """It ended with audio unsent."""
    stalled: bool = False
    """We had been silent when it ended."""
    lost_server: bool = False

    @property
    def over(self) -> bool:
        return self.ending is not None or isinstance(self.outcome, events.Denied | events.Cancelled)

    @property
    def failed(self) -> bool:
        return self.cut_short or self.delivery.undelivered > CONCEALED

    def loss(self, closed: bool, start: float = 0.0) -> PocError:
        """The error for audio that did not get there, of a turn that began `start` s in."""
        sent, undelivered = start + self.delivery.resume_at, self.delivery.undelivered
        if closed:
            return NotConnected(
                f"The session closed after {start + self.delivery.sent:.1f} s of audio were sent. "
                "Let the talk finish before you leave the block."
            )
        if self.lost_server or not self.cut_short:
            return ServerLost(RevokeReason.NO_PERMISSION, sent, undelivered=undelivered)
        if isinstance(self.ending, events.Revoked):
            return FloorRevoked(self.ending.reason, sent, self.ending.retry_after, undelivered)
        return FloorRevoked(RevokeReason.NO_PERMISSION, sent, undelivered=undelivered)


def refusal(outcome: events.Denied | events.Cancelled) -> PocError:
    """The error for a request that failed."""
    if isinstance(outcome, events.Denied):
        return FloorDenied(outcome.reason, outcome.phrase, outcome.retry_after)
    match outcome.cause:
        case events.CancelCause.NOT_CONNECTED:
            return NotConnected(
                "Cannot talk: the session is closed, reconnecting or on standby. "
                "Wait for a Joined or Connected event."
            )
        case events.CancelCause.TIMED_OUT:
            return FloorTimeout("The server did not answer the request for the floor. Try again.")
    return FloorTimeout("The request for the floor was dropped before its turn. Try again.")
