"""What the server knows about one client."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from .. import tbcp
from ..model import ANONYMOUS_URI, NEVER, Address, Agreement, Channel, Talker
from ..rtp.repair.requester import Path
from ..rtp.repair.resender import Resender
from ..rtp.statistics import SourceStatistics
from ..tbcp import Priority
from .line import Line
from .numbering import Numbering
from .policy import Rights
from .quality import LinkQuality
from .ratelimit import RateLimit
from .transcoder import Target, Transcoder

PACKETS_PER_SECOND = 250
PACKET_BURST = 500

SendToMany = Callable[[bytes, Sequence[Address]], None]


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
    address: Address | None = None
    """Where it is, for the operator."""
    outlet: SendToMany | None = None
    """A cheaper way to send audio to its address, shared by all on its socket."""
    signalled: bool = False
    """It came by SDP, so its ports say who it is, and its SSRC may change."""
    encrypted: bool = False
    proven: bool = False
    """It has shown that it receives at its address."""
    lost: bool = False
    """Set before removing a member whose link broke: what it misses is kept for its return."""
    quality: LinkQuality = field(default_factory=LinkQuality)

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
    transcoders: dict[tuple[Target, bool], Transcoder] = field(default_factory=dict)
    numbering: Numbering = field(default_factory=Numbering)
    on_change: Callable[[], None] = lambda: None
    """Called when what it takes, or where, has changed."""
    clock_error: int = 0
    """What to add to its NTP times to get ours."""

    greeted: bool = False
    """It has said Hello, so it takes our notices about repair."""
    token: int = 0
    receipt: bytes = b""
    """For its last turn. It goes with every word of how the floor stands."""
    last_sent: int | None = None
    """The last sequence number of its last turn."""
    spanned_at: float = -NEVER
    path: Path = field(default_factory=Path)

    def __post_init__(self) -> None:
        self.private = self.rights.private or self.uri == ANONYMOUS_URI
        self.alias = ANONYMOUS_URI
        """What the others call it if it is private."""
        self.resender = Resender(lambda data: self.send(Channel.RTP, data))
        self.agree(self.agreement)

    def agree(self, agreement: Agreement) -> None:
        self.agreement = agreement
        self.payload_types = {f.layout: f.payload_type for f in reversed(agreement.sending)}
        self.on_change()

    @property
    def public_identity(self) -> Talker:
        """Who it is to the others."""
        return Talker(self.alias, None, self.ssrc, True) if self.private else self.identity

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
