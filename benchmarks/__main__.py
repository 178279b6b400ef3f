"""Run the benchmarks, and print a Markdown table."""

import importlib
from pathlib import Path

import click

from .rig import Result

SUITES = (
    "floor",
    "delay",
    "devices",
    "screen",
    "loss",
    "repair",
    "voice",
    "scale",
    "relay",
    "groups",
    "web",
    "startup",
    "endurance",
)


def row(result: Result) -> str:
    def amount(value: float) -> str:
        return f"{value:.{3 if value < 1000 else 4}g} {result.unit}".strip().replace(" %", "%")

    peer = ratio = target = ""
    if result.peer:
        peer = f"{result.peer[0]} {amount(result.peer[1])}"
        ratio = f"{result.value / result.peer[1]:.2f}" if result.peer[1] else ""
    if result.target is not None:
        sign = "≥" if result.at_least else "≤"
        target = f"{sign} {amount(result.target)}, {'met' if result.met else '**missed**'}"
    return f"| {result.measure} | {amount(result.value)} | {peer} | {ratio} | {target} |"


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(SUITES))
@click.option("--plot", type=click.Path(path_type=Path), help="Draw pictures into this folder.")
def main(suites: tuple[str, ...], plot: Path | None) -> None:
    """Run SUITES, or all of them. Linux only; nothing else should be running."""
    click.echo("| Measure | pocclient | Peer | Ratio | Target |\n|---|---|---|---|---|")
    results = []
    for suite in suites or SUITES:
        for result in importlib.import_module(f".{suite}", __package__).run():
            results.append(result)
            click.echo(row(result))
    if plot:
        from .plot import draw_all

        draw_all(results, plot)


if __name__ == "__main__":
    main()
