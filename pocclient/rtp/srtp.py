"""SRTP and SRTCP for one direction of one leg, with keys exchanged in SDP (RFC 4568)."""

import base64
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from secrets import token_bytes
from typing import NamedTuple, Self

from .packets import is_rtcp


class Suite(NamedTuple):
    profile: str
    """Its name in pylibsrtp."""
    tag_length: int
    """For audio. RTCP always has the long tag."""


SUITES = {
    "AES_CM_128_HMAC_SHA1_80": Suite("SRTP_PROFILE_AES128_CM_SHA1_80", 10),
    "AES_CM_128_HMAC_SHA1_32": Suite("SRTP_PROFILE_AES128_CM_SHA1_32", 4),
}
DEFAULT_SUITE = "AES_CM_128_HMAC_SHA1_80"
KEY_LENGTH = 30
MAX_KEYS = 8
MAX_SOURCES = 4096
"""libsrtp keeps state for every SSRC that it has seen under a key."""
MAX_PACKET = 1300
"""pylibsrtp works in a buffer of 1500 bytes, which must also hold the tag."""

_CONTROL_TAG_LENGTH = 10
_INLINE = re.compile(
    r"inline:([A-Za-z0-9+/]{40})(?:\|(?:2\^)?\d*)?(?:\|(\d{1,128}):(\d{1,3}))?", re.ASCII | re.I
)
_HARMLESS_OPTION = re.compile(r"-.*|WSH=.*|FEC_ORDER=.*|KDR=0", re.I)
"""KDR=0 is outside the grammar, but is how some gateways say that they derive keys only once."""


@dataclass(frozen=True)
class Key:
    """The value of an `a=crypto` line."""

    tag: int = field(default=1, compare=False)
    suite: str = DEFAULT_SUITE
    secrets: dict[bytes, bytes] = field(
        default_factory=lambda: {b"": token_bytes(KEY_LENGTH)}, repr=False
    )
    """By the identifier (MKI) that names each in a packet. Ours is one, with an empty name."""

    @property
    def secret(self) -> bytes:
        return next(iter(self.secrets.values()))

    @classmethod
    def parse(cls, line: str) -> Self | None:
        """None for what we cannot honour: other suites, and options that weaken or derive."""
        words = line.split()
        if len(words) < 3 or not re.fullmatch("[0-9]{1,9}", words[0]):
            return None
        suite = words[1].upper()
        if suite not in SUITES or not all(map(_HARMLESS_OPTION.fullmatch, words[3:])):
            return None
        secrets = {}
        for part in words[2].split(";")[:MAX_KEYS]:
            match = _INLINE.fullmatch(part)
            if match is None or int(match[2] or 0) >= 256 ** int(match[3] or 0):
                return None
            identifier = int(match[2] or 0).to_bytes(int(match[3] or 0))
            secrets[identifier] = base64.b64decode(match[1])
        return cls(int(words[0]), suite, secrets) if len(set(map(len, secrets))) == 1 else None

    def line(self) -> str:
        return f"{self.tag} {self.suite} inline:{base64.b64encode(self.secret).decode()}"


class _Transforms(NamedTuple):
    audio: Callable[[bytes], bytes]
    control: Callable[[bytes], bytes]


class Cipher:
    """Protects what we send, or checks what we receive."""

    def __init__(self, key: Key, *, outbound: bool) -> None:
        import pylibsrtp

        self.key = key
        self.sources: set[bytes] = set()
        """The SSRCs that the key has been used with. Past MAX_SOURCES, new ones are refused."""
        self._errors = (pylibsrtp.Error, ValueError)
        self._by_identifier: dict[bytes, _Transforms] = {}
        for identifier, secret in key.secrets.items():
            kinds = pylibsrtp.Policy
            policy = pylibsrtp.Policy(
                key=secret,
                ssrc_type=kinds.SSRC_ANY_OUTBOUND if outbound else kinds.SSRC_ANY_INBOUND,
                srtp_profile=getattr(kinds, SUITES[key.suite].profile),
            )
            policy.window_size = 1024
            session = pylibsrtp.Session(policy)
            self._by_identifier[identifier] = (
                _Transforms(session.protect, session.protect_rtcp)
                if outbound
                else _Transforms(session.unprotect, session.unprotect_rtcp)
            )
        self._unnamed = self._by_identifier.get(b"")

    def apply(self, datagram: bytes) -> bytes | None:
        """None if the packet is forged, repeated or unfit."""
        is_control = is_rtcp(datagram)
        source = datagram[4:8] if is_control else datagram[8:12]
        is_new = source not in self.sources
        if is_new and len(self.sources) > MAX_SOURCES:
            return None
        transforms = self._unnamed
        if transforms is None:
            transforms, datagram = self._take_identifier(datagram, is_control)
            if transforms is None:
                return None
        try:
            result = transforms[is_control](datagram)
        except self._errors:
            return None
        if is_new:
            self.sources.add(source)
        return result

    def _take_identifier(self, data: bytes, is_control: bool) -> tuple[_Transforms | None, bytes]:
        """It stands before the tag, which does not cover it (RFC 3711, 3.1)."""
        end = -(_CONTROL_TAG_LENGTH if is_control else SUITES[self.key.suite].tag_length)
        start = end - len(next(iter(self._by_identifier)))
        return self._by_identifier.get(data[start:end]), data[:start] + data[end:]
