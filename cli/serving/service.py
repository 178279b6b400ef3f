"""`poc serve` from start to stop."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Callable

import click

from ..running import Failure, handling, notify_ready, stop_signals
from . import admin, log
from .plan import Plan
from .servers import Servers

OPEN_FILES = 24_576


async def serve(plan: Plan, read_plan: Callable[[], Plan]) -> None:
    settings = plan.settings
    log.format_as(as_json=settings.log_json)
    _allow_many_files()
    servers, hung_up = Servers(plan, read_plan), asyncio.Event()
    async with contextlib.AsyncExitStack() as stack:
        # An ignored SIGHUP stays ignored, and one with nothing to reload ends us as ever.
        if sys.platform != "win32" and servers.has_files and signal.SIGHUP in stop_signals():
            stack.enter_context(handling([signal.SIGHUP], hung_up.set))
        places = await servers.start(stack)
        if settings.metrics_port is not None:
            from . import metrics  # An optional extra.

            starting = metrics.serving(servers, settings.metrics_host, settings.metrics_port)
            places["Metrics at"] = await stack.enter_async_context(starting)
        await stack.enter_async_context(admin.listening(servers))
        for label, place in places.items():
            click.echo(f"{label} {place}")
        notify_ready()
        while await hung_up.wait():
            hung_up.clear()
            with contextlib.suppress(Failure):  # It is in the log.
                await servers.reload()


def _allow_many_files() -> None:
    """Each SIP call takes three, and the usual soft limit is 1024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
