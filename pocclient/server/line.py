"""The server's end of a pre-established session."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from .. import tbcp
from ..model import NEVER, Channel
from ..tbcp import AckReason, Subtype

REPEATS = 3
HELD_PACKETS = 400
HELD_SECONDS = 3.5
"""Long enough for every repeat of a Connect; a person who answers later hears the present."""


@dataclass
class Line:
    """Repeats Connect or Disconnect until it is acknowledged."""

    ssrc: int
    tell: Callable[[tbcp.Message], None]
    resend: float
    on_settled: Callable[[AckReason | None], None] = lambda answer: None
    """Called with the answer to a Connect, or with None when we end the call."""

    def __post_init__(self) -> None:
        self.connected = False
        self.session_uri: str | None = None
        """The call it was last invited to, whatever it answered."""
        self._held: deque[tuple[float, Channel, bytes]] = deque(maxlen=HELD_PACKETS)
        self._call: tbcp.Connect | None = None
        self.deadline = NEVER
        self._unanswered: tbcp.Connect | tbcp.Disconnect | None = None
        self._next: tbcp.Connect | None = None
        self._repeats = 0

    @property
    def invited(self) -> bool:
        return isinstance(self._next or self._unanswered, tbcp.Connect)

    def invite(self, connect: tbcp.Connect, now: float) -> None:
        self.session_uri, self._call = connect.session_uri, connect
        if isinstance(self._unanswered, tbcp.Disconnect):
            self._next = connect  # It would answer "busy" until it knows the last call is over.
            self.remind()
        else:
            self._begin(connect, now)

    def dismiss(self, now: float) -> None:
        if self.connected or self.invited:
            self.connected, self._next = False, None
            self._held.clear()
            self._begin(tbcp.Disconnect(self.ssrc), now)
            self.on_settled(None)

    def acknowledge(self, ack: tbcp.Ack, now: float) -> bool:
        """Return whether the client has just entered the call."""
        unanswered = self._unanswered
        if ack.subtype == Subtype.DISCONNECT and isinstance(unanswered, tbcp.Disconnect):
            following, self._next = self._next, None
            self._begin(following, now)
        elif ack.subtype == Subtype.CONNECT and isinstance(unanswered, tbcp.Connect):
            self._begin(None, now)
            self.connected = ack.reason == AckReason.ACCEPTED
            if not self.connected:
                self._held.clear()
            self.on_settled(ack.reason)
            return self.connected
        elif ack.subtype == Subtype.CONNECT and self.connected:
            if ack.reason != AckReason.ACCEPTED:
                self.dismiss(now)
        elif ack == tbcp.Ack(ack.ssrc, Subtype.CONNECT) and not self.connected and not unanswered:
            # It took a late copy of a Connect for a call that is over.
            self._begin(tbcp.Disconnect(self.ssrc), now)
        return False

    def remind(self) -> None:
        """The client is reachable, so say again what it has not answered."""
        if self._unanswered:
            self.tell(self._unanswered)

    def reaffirm(self) -> None:
        """Repeat the call's Connect, for a client that gave us up for lost and hung up."""
        if self.connected and self._call:
            self.tell(self._call)

    def hold(self, channel: Channel, data: bytes, now: float) -> None:
        """Keep what the client would miss while its answer is on the way."""
        self._held.append((now, channel, data))

    def take_held(self, now: float) -> list[tuple[Channel, bytes]]:
        recent = [(channel, data) for at, channel, data in self._held if at > now - HELD_SECONDS]
        self._held.clear()
        return recent

    def handle_timer(self, now: float) -> None:
        if now >= self.deadline:
            self._repeats += 1
            self.deadline = now + self.resend if self._repeats < REPEATS else NEVER
            self.remind()

    def _begin(self, message: tbcp.Connect | tbcp.Disconnect | None, now: float) -> None:
        self._unanswered, self._repeats = message, 0
        self.deadline = now + self.resend if message else NEVER
        self.remind()
