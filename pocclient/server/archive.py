"""A group's last minute of talk, and who was there to hear each part of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..model import NEVER, PayloadFormat, Talker
from ..rtp.notices import Span
from ..rtp.repair import history
from ..rtp.repair.history import History
from ..rtp.repair.requester import Requester
from ..rtp.repair.resender import Outlet
from .member import Member
from .transcoder import Target, Transcoder

MAX_BURSTS = 128
MAX_BYTES = 8_000_000

Identity = tuple[str, int | None]
"""A member's URI and SSRC, which outlast its address and its call."""


def identity_of(member: Member) -> Identity:
    return member.uri, member.ssrc


@dataclass(eq=False)
class Stream:
    """A burst in one form: as the talker sent it, or transcoded."""

    history: History
    transcoder: Transcoder | None = None
    in_order: bool = False
    """It is transcoded behind a hole only once that is mended, for listeners who can wait."""
    fed: int | None = None
    """The talker's last packet that went into it."""


@dataclass(eq=False)
class Share:
    """One listener's part in a burst."""

    member: Member
    stream: Stream
    payload_type: int
    since: int | None
    """The first packet that is its to have; None if it was there from the start."""
    offset: int | None = None
    """Known with the first packet."""
    outlet: Outlet | None = None
    settled: bool = False


@dataclass(eq=False)
class Spoken:
    """One burst, in one format and under one SSRC."""

    number: int
    talker: Talker
    ssrc: int
    format: PayloadFormat
    began: float
    original: Stream
    ended: float = NEVER
    first: int | None = None
    """The talker's first packet, once we know it."""
    gaps: Requester | None = None
    transcoded: dict[tuple[Target, bool], Stream] = field(default_factory=dict)
    shares: dict[Identity, Share] = field(default_factory=dict)
    """Of the listeners who repair."""

    @property
    def size(self) -> int:
        return sum(stream.history.size for stream in (self.original, *self.transcoded.values()))

    def awaits(self, share: Share, number: int) -> bool:
        """Whether the talker is still being asked for this packet."""
        is_open = self.ended == NEVER and share.stream is self.original
        return is_open and self.gaps is not None and self.gaps.lacks(number)

    def numbers_for(self, share: Share) -> range:
        """The packets that a listener may ask for, by its stream's own numbers."""
        kept = share.stream.history
        first = kept.lowest
        if share.stream is self.original and self.ended == NEVER and not kept.has_expired:
            first = min(first, first if self.first is None else self.first)
        return range(first if share.since is None else max(first, share.since), kept.highest + 1)

    def span_for(self, share: Share, now: float) -> Span | None:
        numbers, ended = self.numbers_for(share), self.ended != NEVER
        is_unsure = share.since is None and share.stream is self.original and self.first is None
        if not numbers or share.offset is None or (is_unsure and not ended):
            return None
        first, last = ((number + share.offset) % 2**16 for number in (numbers[0], numbers[-1]))
        talker = self.talker if ended else None
        return Span(self.ssrc, first, last, ended, self.number, now - self.began, talker)


class Archive:
    """Bounded in time, in bytes and in bursts. The oldest go first."""

    def __init__(self) -> None:
        self._bursts: list[Spoken] = []

    def add(self, burst: Spoken, now: float) -> None:
        self._bursts.append(burst)
        self.expire(now)

    def expire(self, now: float) -> None:
        kept = [
            burst
            for burst in self._bursts[-MAX_BURSTS:]
            if burst.ended == NEVER or (burst.shares and burst.ended > now - history.SECONDS)
        ]
        size = sum(burst.size for burst in kept)
        while size > MAX_BYTES and kept[0].ended != NEVER:
            size -= kept.pop(0).size
        self._bursts = kept

    def shares_of(self, member: Member) -> Iterator[tuple[Spoken, Share]]:
        """The bursts that were said to `member`, oldest first."""
        identity = identity_of(member)
        return ((b, share) for b in self._bursts if (share := b.shares.get(identity)))

    def forget(self, member: Member) -> None:
        for burst in self._bursts:
            burst.shares.pop(identity_of(member), None)
