"""TBCP and MBCP, the floor control messages of OMA PoC, and their bytes."""

from ..reasons import DenyReason, RevokeReason
from .messages import (
    UNLIMITED,
    WITHHELD,
    Ack,
    Connect,
    Deny,
    Disconnect,
    Granted,
    Idle,
    Message,
    QueueStatus,
    QueueStatusRequest,
    Release,
    Request,
    RequestFor,
    Revoke,
    Subtype,
    Taken,
)
from .values import AckReason, Priority, SessionType
from .wire import decode, encode

__all__ = [
    "UNLIMITED",
    "WITHHELD",
    "Ack",
    "AckReason",
    "Connect",
    "Deny",
    "DenyReason",
    "Disconnect",
    "Granted",
    "Idle",
    "Message",
    "Priority",
    "QueueStatus",
    "QueueStatusRequest",
    "Release",
    "Request",
    "RequestFor",
    "Revoke",
    "RevokeReason",
    "SessionType",
    "Subtype",
    "Taken",
    "decode",
    "encode",
]
