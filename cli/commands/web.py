"""poc web"""

import asyncio
import dataclasses
import logging
from typing import Any

import click
from click.core import ParameterSource

from ..config import pem, settings
from ..config.settings import FILE, TEXT, Setting
from ..joining import connect_options
from ..running import note, notify_ready, run

GATEWAY = {
    "host": Setting(TEXT, "127.0.0.1", "Where to listen. Off loopback it needs TLS.", "HOST"),
    "port": Setting(click.IntRange(0, 65535), 8080, "The page's port; 0 picks a free one.", "N"),
    "cert": Setting(FILE, None, "The page's TLS certificate, in PEM.", "FILE"),
    "key": Setting(FILE, None, "The certificate's key.", "FILE"),
    "public_url": Setting(TEXT, None, "The https address of a proxy in front.", "URL"),
    "stun": Setting(TEXT, None, "A STUN server, for a gateway behind NAT.", "HOST[:PORT]"),
    "max_visitors": Setting(click.IntRange(1, 10_000), 30, "How many may be in at once.", "N"),
    "title": Setting(TEXT, None, "The page's heading; the group's name by default.", "TEXT"),
}
"""The keys of the config file's [web] table."""

ROUTE = ("codec", "ptime", "repair", "control_port", "proxy", "ca", "fingerprint")
"""What visitors share with the owner: how to reach the server, and never who they are."""
VOICE = ("agc", "denoise", "talk_limit")


def gateway_options(command: settings.F) -> settings.F:
    for key, setting in reversed(GATEWAY.items()):
        command = click.option(
            f"--{key.replace('_', '-')}",
            f"web_{key}",
            type=setting.type,
            default=setting.default,
            envvar=f"POC_WEB_{key.upper()}",
            show_envvar=True,
            help=setting.help,
            metavar=setting.metavar,
            show_default=True,
        )(command)
    return command


@click.command()
@click.argument("target", shell_complete=settings.complete_channel)
@gateway_options
@settings.options({key: settings.ALL[key] for key in ROUTE + VOICE})
def web(target: str, **_: Any) -> None:
    """Serve a page on which browsers and phones talk in the group at TARGET.

    For a closed group, each visitor logs in with their own user name and password.
    """
    config = settings.Config()
    values = config.resolve(target)
    shared = connect_options(dataclasses.replace(values, password_file=None))
    options = {key: value for key, value in shared.items() if key in ROUTE}
    gateway = _gateway_settings(config)
    pem.check(gateway["cert"], gateway["key"])
    options |= {key: getattr(values, key) for key in VOICE} | gateway
    if options["title"] is None and values.label != values.target:
        options["title"] = values.label
    run(_serve(values.target, options), log_level=logging.INFO)


def _gateway_settings(config: settings.Config) -> dict[str, Any]:
    """Flags beat variables, which beat the file."""
    context, table = click.get_current_context(), config.web.allow(GATEWAY)
    saved = {key: settings.convert(table, key, GATEWAY[key].type) for key in table.values}
    return {
        key: saved[key]
        if key in saved and context.get_parameter_source(f"web_{key}") is ParameterSource.DEFAULT
        else context.params[f"web_{key}"]
        for key in GATEWAY
    }


async def _serve(target: str, options: dict[str, Any]) -> None:
    from pocclient.web import serve

    async with serve(target, **options) as gateway:
        note(f"Visitors join {target}. Stop with Ctrl-C.")
        if gateway.url.startswith("https:") and not target.lower().startswith(("sip:", "sips:")):
            note("Direct mode has no login: anybody who reaches the page can talk and listen.")
        click.echo(f"Open {gateway.url}")
        notify_ready()
        await asyncio.Event().wait()
