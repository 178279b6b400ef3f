"""What the server knows about one client."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .. import tbcp
from ..model import ANONYMOUS_URI, NEVER, Agreement, Channel, Talker
from ..rtp.statistics import SourceStatistics
from ..tbcp import Priority
from .line import Line
from .policy import Rights
from .ratelimit import RateLimit

if TYPE_CHECKING:
    from .transcoder import Transcoder

PACKETS_PER_SECOND = 250
PACKET_BURST = 500


@dataclass(eq=False)
class Member:
    """One client, however it joined. `send` reaches it."""

    uri: str
    name: str | None
    rights: Rights
    agreement: Agreement
    send: Callable[[Channel, bytes], None]
    ssrc: int | None = None
    watched: bool = False
    """Known to send reports, so that silence means that it is gone."""
    line: Line | None = None
    """Set for a pre-established session."""
    on_gone: Callable[[], None] = lambda: None
    """Called when it leaves by itself, or falls silent."""

    heard_at: float = 0.0
    barred_until: float = -NEVER
    talked_until: float = -NEVER
    warned_at: float = -NEVER
    feedback_at: float = -NEVER
    settled_request: int | None = None
    """The timestamp of its last finished request, to tell a late copy from a new one."""
    settled_release: int | None = None
    delegated_request: int | None = None
    downstream_loss: int = 0
    """The worst that its listeners have reported since we last told it, in 256ths."""
    roster_cursor: int = 0
    statistics: SourceStatistics = field(default_factory=SourceStatistics)
    rate: RateLimit = field(default_factory=lambda: RateLimit(PACKETS_PER_SECOND, PACKET_BURST))
    transcoders: "dict[tuple[object, ...], Transcoder]" = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.private = self.rights.private or self.uri == ANONYMOUS_URI
        self.alias = ANONYMOUS_URI
        """What the others call it if it is private."""
        self.agree(self.agreement)

    def agree(self, agreement: Agreement) -> None:
        self.agreement = agreement
        self.payload_types = {f.layout: f.payload_type for f in reversed(agreement.sending)}

    @property
    def identity(self) -> Talker:
        """Who it is, for the server's own eyes."""
        return Talker(self.uri, self.name, self.ssrc)

    @property
    def in_call(self) -> bool:
        return self.line is None or self.line.connected

    @property
    def ceiling(self) -> Priority:
        terms = self.agreement.floor
        return min(terms.max_priority, self.rights.max_priority) if terms else Priority.NONE

    @property
    def in_audience(self) -> bool:
        return self.in_call or (self.line is not None and self.line.invited)

    def deliver(self, channel: Channel, data: bytes, now: float) -> None:
        """Send to a member in the audience, or keep it until the member accepts the call."""
        if self.line and not self.line.connected:
            self.line.hold(channel, data, now)
        else:
            self.send(channel, data)

    def tell(self, message: tbcp.Message) -> None:
        self.send(Channel.TBCP, tbcp.encode(message))
