"""A radio at one moment, as values that any thread may keep."""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from ..errors import PocError
from ..floor.standby import AnswerPolicy
from ..model import Call, State, Talker
from ..session.burst import Burst
from ..session.session import Stats
from ..tbcp import Priority


@dataclass(frozen=True, kw_only=True)
class ChannelStatus:
    """Most fields are the session's own. Until it has joined, `state` is RECONNECTING."""

    label: str
    state: State
    me: Talker
    priority: Priority
    talker: Talker | None = None
    members: tuple[Talker, ...] = ()
    participants: int | None = None
    position: int | None = None
    """How many are ahead of us while we are queued."""
    call: Call | None = None
    dialling: tuple[str, ...] = ()
    """Those whom we are calling, until somebody answers."""
    time_left: float | None = None
    retry_after: float = 0.0
    encrypted: bool = False
    do_not_disturb: bool = False
    answer: AnswerPolicy = "accept"
    stats: Stats | None = None
    error: PocError | None = None
    """Why it closed."""


@dataclass(frozen=True, kw_only=True)
class BurstStatus:
    channel: str
    talker: Talker
    started: datetime
    duration: float | None
    """None until it is over."""
    loss: float
    late: bool
    behind: float

    @classmethod
    def of(cls, burst: Burst, channel: str, *, is_over: bool) -> Self:
        return cls(
            channel=channel,
            talker=burst.talker,
            started=burst.started,
            duration=burst.duration if is_over else None,
            loss=burst.loss,
            late=burst.late,
            behind=burst.behind,
        )


@dataclass(frozen=True, kw_only=True)
class Status:
    channel: ChannelStatus
    """Where we speak."""
    channels: tuple[ChannelStatus, ...]
    keyed: bool
    can_talk: bool
    """False while a microphone is wanted and missing."""
    has_speaker: bool
    microphone_level: float
    speaker_level: float
    """Both in dBFS."""
    underruns: int
    playing: BurstStatus | None
    waiting: int
    """Late bursts that are yet to be played."""
    history: tuple[BurstStatus, ...]
    """The latest first."""
