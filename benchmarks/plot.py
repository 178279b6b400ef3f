"""The manual's pictures of comparisons with peers."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .rig import Result

PICTURES = {
    "performance.png": ("Mouth to ear, device", "Mouth to ear, no dev", "CPU of talker and"),
    "repair.png": (
        "Speech played",
        "PESQ of the recording, short",
        "PESQ of the recording, a 3",
        "PESQ of the recording, 15",
    ),
}
"""How the names of the measures in each begin."""


def draw_all(results: Sequence[Result], folder: Path) -> None:
    for name, beginnings in PICTURES.items():
        if shown := [result for result in results if result.measure.startswith(beginnings)]:
            _draw(shown, folder / name)


def _draw(results: Sequence[Result], path: Path) -> None:
    bars: dict[tuple[str, str], dict[str, float]] = {}
    for result in results:
        if result.peer:
            group = bars.setdefault((result.measure, result.unit), {"pocclient": result.value})
            group[result.peer[0]] = result.peer[1]
    rows = (len(bars) + 1) // 2
    figure = Figure(figsize=(10, 1.7 * rows), layout="constrained")
    for number, ((measure, unit), values) in enumerate(bars.items(), start=1):
        axes = figure.add_subplot(rows, 2, number)
        colours = ["#1b7f5c"] + ["#aab2ba"] * (len(values) - 1)
        drawn = axes.barh(list(values), list(values.values()), color=colours)
        axes.bar_label(drawn, [f"{value:.3g} {unit}" for value in values.values()], padding=4)
        axes.set_title(measure, loc="left", fontsize=10)
        axes.set(xticks=[], xlim=(0, 1.25 * max(values.values())))
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=90)
