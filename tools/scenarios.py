"""Run seeded scenarios on the simulated network, and list the promises that they break.

python -m tools.scenarios 200000
python -m tools.scenarios 1 --first 4711 --family journey    # one again, with its traceback
"""

import functools
import gc
import importlib
import logging
import multiprocessing
import time
from collections import Counter

import click

FAMILIES = ("journey", "crowd")
CROWDS = 10
"""One seed in this many is a crowd, which costs more and is the better tried."""


def run_one(family: str | None, seed: int) -> Counter[str]:
    scenarios = importlib.import_module("tests.testing.scenarios")
    seen: Counter[str] = scenarios.run(family or FAMILIES[seed % CROWDS == 0], seed)
    return seen


def try_one(family: str | None, seed: int) -> Counter[str] | str:
    try:
        return run_one(family, seed)
    except Exception as error:
        return f"seed {seed}: {error!r}"


def prepare() -> None:
    logging.disable(logging.WARNING)
    importlib.import_module("tests.testing.scenarios")
    # Each scenario leaves a little cyclic garbage. Looking for it all the time costs a tenth.
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


@click.command()
@click.argument("count", type=click.IntRange(1))
@click.option("--first", default=0, help="The first seed.")
@click.option("--family", type=click.Choice(FAMILIES), help="Run only this kind.")
@click.option("--jobs", type=click.IntRange(1), help="Processes; one for each core by default.")
def main(count: int, first: int, family: str | None, jobs: int | None) -> None:
    """Run COUNT scenarios. The status is 1 if any broke a promise."""
    if count == 1:
        click.echo(dict(run_one(family, first)))
        return
    totals: Counter[str] = Counter()
    broken, began = 0, time.monotonic()
    with multiprocessing.Pool(jobs, prepare) as pool:
        seeds = range(first, first + count)
        for result in pool.imap_unordered(functools.partial(try_one, family), seeds, 10):
            if isinstance(result, str):
                broken += 1
                click.echo(result)
            else:
                totals += result
    click.echo(f"{count} scenarios in {time.monotonic() - began:.0f} s; {broken} broke a promise.")
    click.echo(dict(totals.most_common()))
    raise SystemExit(broken > 0)


if __name__ == "__main__":
    main()
