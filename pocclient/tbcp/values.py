"""The enumerated values that floor messages carry."""

from enum import IntEnum
from typing import Self


class OpenEnum(IntEnum):
    """An enumeration that keeps numbers from later protocol versions instead of raising."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not isinstance(value, int) or not 0 <= value <= 0xFFFF:
            return None
        member = int.__new__(cls, value)
        member._name_ = f"UNKNOWN_{value}"
        member._value_ = value
        return member


class Priority(OpenEnum):
    """How urgently the floor is wanted. As a ceiling, NONE means listen only."""

    NONE = 0
    NORMAL = 1
    HIGH = 2
    PREEMPTIVE = 3


class DenyReason(OpenEnum):
    """Why a request for the floor was refused."""

    FLOOR_TAKEN = 1
    SERVER_ERROR = 2
    ALONE = 3
    RETRY_AFTER = 4
    LISTEN_ONLY = 5
    NO_RESOURCES = 6
    OTHER = 255

    @property
    def sentence(self) -> str:
        """The reason, for people."""
        return _DENY_SENTENCES.get(self, f"The server refused with unknown reason {self.value}.")


class RevokeReason(OpenEnum):
    """Why the floor was taken away."""

    ALONE = 1
    TOO_LONG = 2
    NO_PERMISSION = 3
    PREEMPTED = 4
    OCCUPIED_TOO_LONG = 5
    NO_RESOURCES = 6
    OTHER = 255

    @property
    def sentence(self) -> str:
        """The reason, for people."""
        return _REVOKE_SENTENCES.get(self, f"The server revoked with unknown reason {self.value}.")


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


_DENY_SENTENCES = {
    DenyReason.FLOOR_TAKEN: "Someone else is talking.",
    DenyReason.SERVER_ERROR: "The server had an internal error.",
    DenyReason.ALONE: "Nobody else is in the group.",
    DenyReason.RETRY_AFTER: "You must wait before you talk again.",
    DenyReason.LISTEN_ONLY: "You may only listen in this group.",
    DenyReason.NO_RESOURCES: "The server is too busy.",
    DenyReason.OTHER: "The server's policy does not allow it.",
}

_REVOKE_SENTENCES = {
    RevokeReason.ALONE: "Everyone else has left the group.",
    RevokeReason.TOO_LONG: "You reached the talk time limit.",
    RevokeReason.NO_PERMISSION: "You no longer have the floor.",
    RevokeReason.PREEMPTED: "Someone with a higher priority took the floor.",
    RevokeReason.OCCUPIED_TOO_LONG: "You held the floor too long without using it.",
    RevokeReason.NO_RESOURCES: "The server is too busy.",
    RevokeReason.OTHER: "The server's policy ended your turn.",
}
