"""What the flags and the files ask of the server. All is read and checked before any is used."""

import ssl
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from pocclient import Priority
from pocclient.server import Policy, Rights

from ..config import pem
from ..config.server_settings import DIRECT_ONLY, ServerSettings
from ..config.textfile import Table
from ..running import Failure

if TYPE_CHECKING:
    from pocclient import sip


@dataclass(frozen=True)
class Plan:
    settings: ServerSettings
    policy: Policy
    directory: "sip.Directory | None"
    tls: ssl.SSLContext | None
    fingerprint: str | None
    """What invitations pin."""


def read(config: Path | None, flags: Mapping[str, Any]) -> Plan:
    """`flags` are the settings that were given, which beat those in the team file."""
    settings, directory, tls, fingerprint = ServerSettings(), None, None, None
    if config:
        if unused := [key for key in DIRECT_ONLY if key in flags]:
            raise Failure(f"--{unused[0].replace('_', '-')} does not go with --config.", 2)
        from ..config import server_config  # SIP is an optional extra.

        team = server_config.read(Table.load(config))
        settings, directory = team.settings, team.directory
    settings = settings.overridden(flags)
    _check(settings, config)
    if settings.cert:
        from ..team import certificate

        tls, fingerprint = _tls(settings.cert, settings.key), certificate.fingerprint(settings.cert)
    return Plan(settings, _policy(settings), directory, tls, fingerprint)


def _check(settings: ServerSettings, config: Path | None) -> None:
    if (settings.tls_port is None) != (settings.cert is None):
        raise Failure("--tls-port and --cert go together.", 2)
    if settings.key and not settings.cert:
        raise Failure("--key goes with --cert.", 2)
    needs_sip = {"--config": config, "--public-host": settings.public_host}
    for flag, value in (needs_sip | {"--media-ports": settings.media_ports}).items():
        if value and not settings.uses_sip:
            raise Failure(f"{flag} is for SIP. Add --sip-port or --tls-port.", 2)


def _policy(settings: ServerSettings) -> Policy:
    rights = {uri: Rights() for uri in settings.dispatcher}
    listener = Rights(max_priority=Priority.NONE, dispatcher=False)
    return Policy(
        max_talk=settings.max_talk or None,
        alert_margin=settings.alert_margin,
        retry_after=settings.retry_after,
        inactivity=settings.inactivity,
        queuing=not settings.no_queue,
        allow_alone=settings.allow_alone,
        calls_per_user=settings.calls_per_user,
        default_rights=Rights(dispatcher=not settings.dispatcher),
        rights=rights | dict.fromkeys(settings.listen_only, listener),
    )


def _tls(certificate: Path, key: Path | None) -> ssl.SSLContext:
    files = f"{certificate} and {key}" if key else f"{certificate} without --key"

    def refuse() -> NoReturn:
        raise Failure(f"Cannot use {files}: the key has a pass phrase. Save it without one.")

    pem.check(certificate, key)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, None if _can_ask() else refuse)
    except OSError as error:
        is_content = isinstance(error, ssl.SSLError)
        cause = "they are not a PEM certificate and its key" if is_content else error.strerror
        raise Failure(f"Cannot use {files}: {cause}.") from None
    return context


def _can_ask() -> bool:
    """OpenSSL may ask for a pass phrase at the start, but not in a reload's thread."""
    return threading.current_thread() is threading.main_thread()
