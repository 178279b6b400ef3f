"""Every error that the SDK raises. Each message names the cause and the next step."""

import math

from .reasons import DenyReason, RevokeReason


class PocError(Exception):
    """The base of all our errors."""


class InvalidArgument(PocError, ValueError):
    """The caller passed something that cannot work."""


class ParseError(PocError, ValueError):
    """A packet, session description or capture is malformed."""


class NetworkError(PocError):
    """The server cannot be reached, or a port cannot be opened. Trying again may help."""


class UntrustedServer(NetworkError):
    """The server's certificate is not one that we trust. Trying again will not help."""


class AuthenticationError(PocError):
    """The password is missing or wrong."""


class CallRejected(PocError):
    """A SIP request failed with the response code `status`."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message, status)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[0])


class NegotiationError(PocError):
    """The two ends of an offer and answer have too little in common."""


class NotConnected(PocError):
    """The session is closed, reconnecting, or on standby between calls."""


class AudioError(PocError):
    """Audio cannot be read, written or coded, or a sound device failed."""


class FloorError(PocError):
    """The floor was not given, or was taken away."""


class FloorTimeout(FloorError):
    """The server did not answer a request, or forgot it."""


class FloorDenied(FloorError):
    """The request was refused. `retry_after` is the seconds left to wait, if known."""

    def __init__(self, reason: DenyReason, phrase: str = "", retry_after: float = 0.0) -> None:
        super().__init__(reason, phrase, retry_after)
        self.reason = reason
        self.phrase = phrase
        self.retry_after = retry_after

    def __str__(self) -> str:
        # repr() keeps the server's words from acting as escape codes.
        said = f" The server says {self.phrase!r}." if self.phrase else ""
        return f"The floor was refused. {self.reason.sentence}{said} {_retry(self.retry_after)}"


class FloorRevoked(FloorError):
    """The floor was lost. `sent` is where in the source to resume, in seconds.

    `undelivered` seconds of what had gone out never reached the server, as far as we know.
    """

    def __init__(
        self, reason: RevokeReason, sent: float, retry_after: float = 0.0, undelivered: float = 0.0
    ) -> None:
        super().__init__(reason, sent, retry_after, undelivered)
        self.reason = reason
        self.sent = sent
        self.retry_after = retry_after
        self.undelivered = undelivered

    def __str__(self) -> str:
        return (
            f"The floor was lost after {self.sent:.1f} s of audio were sent. "
            f"{self.reason.sentence} {_retry(self.retry_after)}"
        )


class ServerLost(NetworkError, FloorRevoked):
    """The network failed in the middle of a turn, and the server lacks some of the audio."""

    def __str__(self) -> str:
        missing = f", and has not confirmed {self.undelivered:.1f} s" if self.undelivered else ""
        return (
            f"The server was lost after {self.sent:.1f} s of audio were sent{missing}. "
            "Check the network, and say the rest again."
        )


def _retry(seconds: float) -> str:
    return (
        f"Try again in {math.ceil(round(seconds, 3))} s."
        if seconds
        else "Try again when that changes."
    )
