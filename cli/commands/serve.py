"""poc serve"""

import functools
import logging
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..config.server_settings import FLAGS
from ..config.settings import FILE
from ..running import reporting_errors, run


@click.command(params=list(FLAGS))
@click.option("--config", type=FILE, metavar="FILE", help="The team file; turns direct mode off.")
def serve(config: Path | None, **options: Any) -> None:
    """Run a PoC server. Direct mode lets anybody in, so keep it to a network that you trust."""
    from ..serving import plan, service

    source_of = click.get_current_context().get_parameter_source
    given = {
        k: value for k, value in options.items() if source_of(k) is not ParameterSource.DEFAULT
    }
    read_plan = functools.partial(plan.read, config, given)
    with reporting_errors():
        first = read_plan()
    run(service.serve(first, read_plan), log_level=logging.INFO)
