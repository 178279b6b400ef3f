"""poc serve"""

import asyncio
import contextlib
import logging
import ssl
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from pocclient import Priority, server
from pocclient.server import Policy, Rights

from ..config.settings import FILE, Number
from ..running import Failure, reporting_errors, run

PORT = click.IntRange(0, 65535)
SECONDS = Number(0, 65000)


@click.command(context_settings={"show_default": True})
@click.option("--host", default="127.0.0.1", help="The address to listen on; 0.0.0.0 for a LAN.")
@click.option("--port", type=PORT, default=5004, metavar="N", help="For direct mode.")
@click.option("--control-port", type=PORT, metavar="N", help="Also take RTCP and TBCP here.")
@click.option("--standby-port", type=PORT, metavar="N", help="For clients that wait to be called.")
@click.option("--max-talk", type=SECONDS, default=30, metavar="S", help="T2; 0 for no limit.")
@click.option("--alert-margin", type=int, metavar="S", help="Warn talkers this long before T2.")
@click.option("--retry-after", type=SECONDS, default=5, metavar="S", help="T9: the wait after T2.")
@click.option("--inactivity", type=SECONDS, default=30, metavar="S", help="T4: ends standby calls.")
@click.option("--no-queue", is_flag=True, help="Deny requests while somebody talks.")
@click.option("--allow-alone", is_flag=True, help="Grant the floor even when nobody would hear.")
@click.option("--listen-only", multiple=True, metavar="URI", help="A user who may not talk.")
@click.option("--dispatcher", multiple=True, metavar="URI", help="Only these may ask for others.")
@click.option("--sip-port", type=PORT, metavar="N", help="Serve SIP on UDP and TCP.")
@click.option("--tls-port", type=PORT, metavar="N", help="Serve SIP on TLS.")
@click.option("--cert", type=FILE, metavar="FILE", help="The TLS certificate, as PEM.")
@click.option("--key", type=FILE, metavar="FILE", help="Its private key, if not in the same file.")
@click.option(
    "--config", type=FILE, metavar="FILE", help="Users and groups; turns direct mode off."
)
def serve(**options: Any) -> None:
    """Run a PoC server. Direct mode lets anybody in, so keep it to a network that you trust."""
    if (options["tls_port"] is None) != (options["cert"] is None):
        raise click.UsageError("--tls-port and --cert go together.")
    if options["key"] and not options["cert"]:
        raise click.UsageError("--key goes with --cert.")
    uses_sip = options["sip_port"] is not None or options["tls_port"] is not None
    if options["config"]:
        if not uses_sip:
            raise click.UsageError("--config is for SIP. Add --sip-port or --tls-port.")
        source_of = click.get_current_context().get_parameter_source
        for name in ("port", "standby_port", "control_port", "listen_only", "dispatcher"):
            if source_of(name) is not ParameterSource.DEFAULT:
                raise click.UsageError(f"--{name.replace('_', '-')} does not go with --config.")
    with reporting_errors():
        policy = _policy(options)
    run(_serve(options, policy, uses_sip), log_level=logging.INFO)


def _policy(options: dict[str, Any]) -> Policy:
    rights = {uri: Rights() for uri in options["dispatcher"]}
    listener = Rights(max_priority=Priority.NONE, dispatcher=False)
    return Policy(
        max_talk=options["max_talk"] or None,
        alert_margin=options["alert_margin"],
        retry_after=options["retry_after"],
        inactivity=options["inactivity"],
        queuing=not options["no_queue"],
        allow_alone=options["allow_alone"],
        default_rights=Rights(dispatcher=not options["dispatcher"]),
        rights=rights | dict.fromkeys(options["listen_only"], listener),
    )


async def _serve(options: dict[str, Any], policy: Policy, uses_sip: bool) -> None:
    places: dict[str, object] = {}
    async with contextlib.AsyncExitStack() as servers:
        if not options["config"]:
            ports = {name: options[name] for name in ("port", "control_port", "standby_port")}
            starting = server.serve(options["host"], policy=policy, **ports)
            direct = await servers.enter_async_context(starting)
            places["Listening on"] = direct.address
            places["RTCP and TBCP also on port"] = direct.control_port
            places["Standby clients on"] = direct.standby_address
        if uses_sip:
            from pocclient import sip  # An optional extra.

            from ..config import server_config

            signalling = await servers.enter_async_context(
                sip.serve(
                    options["host"],
                    options["sip_port"],
                    tls_port=options["tls_port"] or 0,
                    tls=_tls(options["cert"], options["key"]) if options["cert"] else None,
                    directory=server_config.load(options["config"]) if options["config"] else None,
                    policy=policy,
                )
            )
            places["SIP over UDP and TCP on"] = signalling.address
            places["SIP over TLS on"] = signalling.tls_address
        for text, place in places.items():
            if place is not None:
                click.echo(f"{text} {place}")
        await asyncio.Event().wait()


def _tls(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        is_content = isinstance(error, ssl.SSLError)
        cause = "they are not a PEM certificate and its key" if is_content else error.strerror
        files = f"{certificate} and {key}" if key else f"{certificate} without --key"
        raise Failure(f"Cannot use {files}: {cause}.") from None
    return context
