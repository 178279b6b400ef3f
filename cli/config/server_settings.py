"""The settings of `poc serve`. Each is a flag, and a key of [server] in the team file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import click

from .settings import FILE, FLAG, TEXT, Kind, Number, convert
from .textfile import Table

PORT = click.IntRange(0, 65535)
SECONDS = Number(0, 65000)
DIRECT_ONLY = ("port", "standby_port", "control_port", "listen_only", "dispatcher")


class PortRange(click.types.StringParamType):
    name = "ports"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        ends = re.fullmatch(r"\s*([0-9]{1,5})\s*[-–:]\s*([0-9]{1,5})\s*", str(value))
        if ends is None or not 0 < int(ends[1]) < int(ends[2]) <= 65535:
            self.fail(f"{value!r} is not a range of ports, such as 40000-40999")
        return int(ends[1]), int(ends[2])


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    host: str = "127.0.0.1"
    port: int = 5004
    control_port: int | None = None
    standby_port: int | None = None
    max_talk: float = 30
    alert_margin: int | None = None
    retry_after: float = 5
    inactivity: float = 30
    no_queue: bool = False
    allow_alone: bool = False
    listen_only: tuple[str, ...] = ()
    dispatcher: tuple[str, ...] = ()
    calls_per_user: int = 16
    sip_port: int | None = None
    tls_port: int | None = None
    cert: Path | None = None
    key: Path | None = None
    public_host: str | None = None
    media_ports: tuple[int, int] | None = None
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"
    log_json: bool = False

    @classmethod
    def read(cls, table: Table) -> Self:
        """From [server], whose keys have been checked against KEYS."""
        return cls(**{key: convert(table, key, KEYS[key]) for key in KEYS if key in table.values})

    def overridden(self, flags: Mapping[str, Any]) -> Self:
        # The file's key belongs to the file's certificate.
        return replace(replace(self, key=None) if "cert" in flags else self, **flags)

    @property
    def uses_sip(self) -> bool:
        return self.sip_port is not None or self.tls_port is not None

    def differences(self, other: Self) -> list[str]:
        return [f.name for f in fields(self) if getattr(self, f.name) != getattr(other, f.name)]


def _flag(key: str, kind: Kind, metavar: str | None, help: str, **more: Any) -> click.Option:
    default = getattr(ServerSettings, key)
    return click.Option(
        [f"--{key.replace('_', '-')}"],
        type=kind,
        is_flag=kind is FLAG or None,
        metavar=metavar,
        help=help,
        default=default,
        show_default=bool(default),
        show_envvar=True,
        **more,
    )


def _variable(key: str, kind: Kind, metavar: str | None, help: str) -> click.Option:
    """A flag that is also a variable. Not all can be: POC_CONTROL_PORT is a client's setting."""
    return _flag(key, kind, metavar, help, envvar=f"POC_{key.upper()}")


FLAGS = [
    _flag("host", TEXT, "HOST", "The address to listen on; 0.0.0.0 for a LAN."),
    _flag("port", PORT, "N", "For direct mode."),
    _flag("control_port", PORT, "N", "Also take RTCP and TBCP here."),
    _flag("standby_port", PORT, "N", "For clients that wait to be called."),
    _flag("max_talk", SECONDS, "S", "T2; 0 for no limit."),
    _flag("alert_margin", click.IntRange(0, 65000), "S", "Warn talkers this long before T2."),
    _flag("retry_after", SECONDS, "S", "T9: the wait after T2."),
    _flag("inactivity", SECONDS, "S", "T4: ends standby calls."),
    _flag("no_queue", FLAG, None, "Deny requests while somebody talks."),
    _flag("allow_alone", FLAG, None, "Grant the floor even when nobody would hear."),
    _flag("listen_only", TEXT, "URI", "A user who may not talk.", multiple=True),
    _flag("dispatcher", TEXT, "URI", "Only these may ask for others.", multiple=True),
    _flag("sip_port", PORT, "N", "Serve SIP on UDP and TCP."),
    _flag("tls_port", PORT, "N", "Serve SIP on TLS."),
    _flag("cert", FILE, "FILE", "The TLS certificate, as PEM."),
    _flag("key", FILE, "FILE", "Its private key, if not in the same file."),
    _variable("calls_per_user", click.IntRange(1, 65000), "N", "SIP: calls for a user at once."),
    _variable("public_host", TEXT, "HOST", "SIP: this server's address outside its NAT."),
    _variable("media_ports", PortRange(), "LOW-HIGH", "SIP: the UDP ports to use for audio."),
    _variable("metrics_port", PORT, "N", "Serve Prometheus metrics."),
    _variable("metrics_host", TEXT, "HOST", "The address for the metrics."),
    _variable("log_json", FLAG, None, "Write the log as one JSON object a line."),
]
KEYS = {flag.name: flag.type for flag in FLAGS if flag.name and flag.name not in DIRECT_ONLY}
