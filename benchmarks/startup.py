"""How long a program takes to start, beside the libraries that it cannot do without."""

import compileall
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from .rig import POC, Result

RUNS = 15
COMMANDS = {
    "import pocclient": [sys.executable, "-c", "import pocclient"],
    "from pocclient import connect": [sys.executable, "-c", "from pocclient import connect"],
    "import numpy": [sys.executable, "-c", "import numpy"],
    "poc --help": [*POC, "--help"],
    "import click": [sys.executable, "-c", "import click"],
}


def _milliseconds(command: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return 1000 * (time.perf_counter() - began)


def run() -> Iterator[Result]:
    for package in ("pocclient", "cli"):
        # As an install does; the peers were compiled by theirs.
        compileall.compile_dir(Path(__file__).parent.parent / package, quiet=1)
    rounds = [{name: _milliseconds(words) for name, words in COMMANDS.items()} for _ in range(RUNS)]
    took = {name: statistics.median(each[name] for each in rounds) for name in COMMANDS}
    for ours, peer, most in (
        ("import pocclient", "import numpy", 2),
        ("from pocclient import connect", "import numpy", None),
        ("poc --help", "import click", 3),
    ):
        target = most and most * took[peer]
        yield Result(f"`{ours}`", took[ours], "ms", target, (f"`{peer}`", took[peer]))
