"""Which servers a TLS client believes."""

import asyncio
import hashlib
import hmac
import os
import re
import ssl
from dataclasses import dataclass
from typing import Self

from ...errors import InvalidArgument, NetworkError, UntrustedServer
from ...model import printable


def fingerprint(certificate: bytes) -> str:
    """The SHA-256 hash of a certificate in DER."""
    return hashlib.sha256(certificate).hexdigest()


@dataclass(frozen=True)
class Trust:
    context: ssl.SSLContext
    pinned: str | None = None
    """The fingerprint of the one certificate that will do, whatever its name and dates."""

    @classmethod
    def of(cls, ca: str | os.PathLike[str] | None = None, pinned: str | None = None) -> Self:
        if pinned is None:
            return cls(_context_for(ca))
        if ca is not None:
            raise InvalidArgument("A fingerprint and a CA file exclude each other. Give one.")
        digits = re.sub(r"\Asha-?256(\s*fingerprint)?[:= ]|[:\s]", "", str(pinned).strip().lower())
        if not re.fullmatch("[0-9a-f]{64}", digits):
            raise InvalidArgument(
                f"{pinned!r} is not a fingerprint. Give the certificate's SHA-256, 64 hex digits."
            )
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return cls(context, digits)

    def check(self, transport: asyncio.BaseTransport, where: str) -> None:
        """Call after the handshake, and before anything is sent or read."""
        if self.pinned is None:
            return
        shown = fingerprint(transport.get_extra_info("ssl_object").getpeercert(True) or b"")
        if not hmac.compare_digest(shown, self.pinned):
            raise UntrustedServer(
                f"The certificate of {where} is not trusted: its fingerprint is {shown}, not the "
                "one given. If the server has a new certificate, ask for a new invitation."
            )


def error_for(error: ssl.SSLError, where: str) -> NetworkError:
    if isinstance(error, ssl.SSLCertVerificationError):
        return UntrustedServer(
            f"The certificate of {where} is not trusted: "
            f"{printable(error.verify_message).rstrip('.')}. "
            "Check the name, and give the right CA file."
        )
    return NetworkError(f"TLS with {where} failed: {error.reason}. Check the port.")


def _context_for(ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=None if ca is None else os.fspath(ca))
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InvalidArgument(
            f"Cannot use the CA file {str(ca)!r}: {cause}. Give a PEM file."
        ) from None
