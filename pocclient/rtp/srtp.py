"""SRTP and SRTCP for one direction of one leg, with keys exchanged in SDP (RFC 4568)."""

import base64
import binascii
import secrets
from dataclasses import dataclass, field
from typing import Self

import pylibsrtp
from pylibsrtp import Policy

from .packets import is_rtcp

SUITES = {
    "AES_CM_128_HMAC_SHA1_80": Policy.SRTP_PROFILE_AES128_CM_SHA1_80,
    "AES_CM_128_HMAC_SHA1_32": Policy.SRTP_PROFILE_AES128_CM_SHA1_32,
}
DEFAULT_SUITE = "AES_CM_128_HMAC_SHA1_80"
KEY_LENGTH = 30
MAX_SOURCES = 4096
"""libsrtp keeps state for every SSRC that it has seen under a key."""
MAX_PACKET = 1300
"""pylibsrtp works in a buffer of 1500 bytes, which must also hold the tag."""


@dataclass(frozen=True)
class Key:
    """The value of an `a=crypto` line."""

    tag: int = field(default=1, compare=False)
    suite: str = DEFAULT_SUITE
    secret: bytes = field(default_factory=lambda: secrets.token_bytes(KEY_LENGTH), repr=False)

    @classmethod
    def parse(cls, line: str) -> Self | None:
        """None for what we cannot honour: other suites, key identifiers, weakening options."""
        words = line.split()
        if len(words) < 3 or not words[0].isdecimal() or len(words[0]) > 9:
            return None
        method, _, rest = words[2].partition(":")
        options = [word for word in words[3:] if not word.startswith(("-", "WSH="))]
        if words[1] not in SUITES or method != "inline" or ":" in rest or options:
            return None
        try:
            secret = base64.b64decode(rest.partition("|")[0], validate=True)
        except (binascii.Error, ValueError):
            return None
        return cls(int(words[0]), words[1], secret) if len(secret) == KEY_LENGTH else None

    def line(self) -> str:
        return f"{self.tag} {self.suite} inline:{base64.b64encode(self.secret).decode()}"


class Cipher:
    """Protects what we send, or checks what we receive."""

    def __init__(self, key: Key, *, outbound: bool) -> None:
        self.key = key
        self._sources: set[bytes] = set()
        policy = Policy(
            key=key.secret,
            ssrc_type=Policy.SSRC_ANY_OUTBOUND if outbound else Policy.SSRC_ANY_INBOUND,
            srtp_profile=SUITES[key.suite],
        )
        policy.window_size = 1024
        session = pylibsrtp.Session(policy)
        self._rtp = session.protect if outbound else session.unprotect
        self._rtcp = session.protect_rtcp if outbound else session.unprotect_rtcp

    def apply(self, datagram: bytes) -> bytes | None:
        """None if the packet is forged, repeated or unfit."""
        is_control = is_rtcp(datagram)
        source = datagram[4:8] if is_control else datagram[8:12]
        if source not in self._sources and len(self._sources) > MAX_SOURCES:
            return None
        try:
            result = self._rtcp(datagram) if is_control else self._rtp(datagram)
        except (pylibsrtp.Error, ValueError):
            return None
        self._sources.add(source)
        return result
