"""The client's time-outs."""

from dataclasses import dataclass, fields

from ..errors import InvalidArgument


@dataclass(frozen=True, kw_only=True)
class Timers:
    """The client's time-outs, in seconds."""

    first_resend: float = 0.25
    """T10 and T11: until a Release or Request is first repeated."""
    resend: float = 0.5
    """T10 and T11: between the later repeats."""
    give_up: float = 5.0
    """T10 and T11: until we stop repeating."""
    queue_poll: float = 2.0
    """Between asking for our place in the queue."""
    offer: float = 3.0
    """How long a floor that we did not ask for stays on offer."""
    end_of_media: float = 4.0
    """T13: the silence that ends an incoming burst."""
    ring: float = 30.0
    """How long an incoming call waits for an answer."""
    join: float = 5.0
    """How long `connect()` waits for the server."""
    report: float = 2.5
    """The mean time between RTCP reports."""
    server_lost: float = 12.0
    """The silence after which the server counts as lost."""

    def __post_init__(self) -> None:
        for timer in fields(self):
            if not getattr(self, timer.name) > 0:
                raise InvalidArgument(f"The timer {timer.name} must be more than 0 seconds.")

    def resend_delay(self, attempts: int) -> float:
        """How long to wait for an answer after sending a message `attempts` times."""
        return self.first_resend if attempts <= 1 else self.resend
