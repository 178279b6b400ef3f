"""Why the floor is refused or taken away. Both the errors and the messages carry these."""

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
