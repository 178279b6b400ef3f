"""The options of a session."""

import math
import os
from dataclasses import dataclass, field, fields
from types import UnionType
from typing import Literal, Self, TypedDict

from ..audio import codecs
from ..errors import InvalidArgument
from ..floor.standby import ANSWERS, AnswerPolicy
from ..floor.timers import Timers
from ..tbcp import Priority

PriorityLike = Priority | Literal["normal", "high", "preemptive"]
MAX_TAIL = 2.0
_TYPES: dict[str, type | UnionType] = {
    **dict.fromkeys(("user", "name", "codec"), str | None),
    "ptime": int,
    "tail": int | float,
    "talk_limit": int | float | None,
    "timers": Timers,
    "pcap": str | os.PathLike | None,
}


class Options(TypedDict, total=False):
    """The keywords that every way of starting a session takes; docs/sdk.md explains them."""

    user: str | None
    name: str | None
    private: bool
    codec: str | None
    ptime: int
    priority: PriorityLike
    tail: float
    talk_limit: float | None
    standby: bool
    answer: AnswerPolicy
    dispatch_capable: bool
    ignore_sequence: bool
    repair: bool
    do_not_disturb: bool
    timers: Timers
    pcap: str | os.PathLike[str] | None


@dataclass(kw_only=True)
class Settings:
    """Options, checked and with their defaults."""

    user: str | None = None
    name: str | None = None
    private: bool = False
    codec: str | None = None
    ptime: int = 20
    priority: PriorityLike = Priority.NORMAL
    tail: float = 0.0
    talk_limit: float | None = None
    standby: bool = False
    answer: AnswerPolicy = "accept"
    dispatch_capable: bool = False
    ignore_sequence: bool = False
    repair: bool = True
    do_not_disturb: bool = False
    timers: Timers = field(default_factory=Timers)
    pcap: str | os.PathLike[str] | None = None

    @classmethod
    def of(cls, options: Options) -> Self:
        known = [option.name for option in fields(cls)]
        if unknown := sorted(options.keys() - set(known)):
            raise InvalidArgument(f"There is no option {unknown[0]!r}. See {', '.join(known)}.")
        return cls(**options)

    def __post_init__(self) -> None:
        for name, kind in _TYPES.items():
            if not isinstance(value := getattr(self, name), kind):
                raise InvalidArgument(
                    f"{name} cannot be {value!r}. See docs/sdk.md for what it takes."
                )
        codec = codecs.require(self.codec) if self.codec else codecs.available()[0]
        self.codec = self.codec and codec.format.codec
        self.priority = as_priority(self.priority)
        if self.ptime not in codec.ptimes:
            shortest, *_, longest = codec.ptimes
            raise InvalidArgument(
                f"{codec.format.codec} cannot make packets of {self.ptime} ms. "
                f"Choose {shortest}, or a multiple of 20 up to {longest}."
            )
        if not 0 <= self.tail <= MAX_TAIL:
            raise InvalidArgument(f"The tail must be from 0 to {MAX_TAIL:g} seconds.")
        if self.talk_limit is not None and not 0 < self.talk_limit <= math.inf:
            raise InvalidArgument("The talk limit must be more than 0 seconds, or None.")
        check_answer(self.answer)


def check_answer(policy: AnswerPolicy) -> AnswerPolicy:
    if not callable(policy) and policy not in ANSWERS:
        raise InvalidArgument(f"answer must be one of {', '.join(ANSWERS)}, or a function.")
    return policy


def as_priority(value: PriorityLike) -> Priority:
    for priority in (Priority.NORMAL, Priority.HIGH, Priority.PREEMPTIVE):
        if value in (priority, priority.name.lower()):
            return priority
    raise InvalidArgument(f"There is no priority {value!r}. Choose normal, high or preemptive.")
