"""The enumerated values that floor messages carry."""

from ..reasons import OpenEnum


class Priority(OpenEnum):
    """How urgently the floor is wanted. As a ceiling, NONE means listen only."""

    NONE = 0
    NORMAL = 1
    HIGH = 2
    PREEMPTIVE = 3


class AckReason(OpenEnum):
    """A client's answer to a Connect."""

    ACCEPTED = 0
    BUSY = 1
    NOT_ACCEPTED = 2


class SessionType(OpenEnum):
    """The kind of call that a Connect announces."""

    NONE = 0
    ONE_TO_ONE = 1
    AD_HOC = 2
    PREARRANGED = 3
    CHAT = 4
