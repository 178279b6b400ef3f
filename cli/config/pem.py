"""Certificates and keys. OpenSSL reads them, but cannot say what is wrong with one."""

import contextlib
from pathlib import Path

from ..running import Failure
from .textfile import MAX_BYTES


def check(*paths: Path | None) -> None:
    """Refuse a file that was saved in a form that OpenSSL does not read."""
    for path in paths:
        # Whoever opens it reports a missing file, and a pipe can be read only once.
        with contextlib.suppress(OSError):
            if path and path.is_file():
                with path.open("rb") as file:
                    if fault := _fault(file.read(MAX_BYTES)):
                        raise Failure(f"Cannot use {path}: {fault}.")


def _fault(data: bytes) -> str | None:
    if not data.strip():
        return "it is empty"
    if b"-----BEGIN" in data:
        return None if b"\n" in data else "its lines have lost their line feeds. Copy it again"
    if b"-----BEGIN" in data.replace(b"\0", b""):
        return "it is saved as UTF-16, as by PowerShell's >. Save it as UTF-8"
    if data.startswith((b"\x30\x81", b"\x30\x82")):
        return "it is binary (DER or PKCS #12). Convert it to PEM with openssl"
    return None
