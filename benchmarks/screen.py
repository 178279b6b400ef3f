"""What the screen costs a listener, beside `poc talk --json` hearing the same speech.

python -m benchmarks.screen [SECONDS] watches for underruns for longer.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tools.soundcard import SoundCard
from tools.terminal import Terminal

from .rig import POC, CpuMeter, Result, line_from, server, started, talker

SETTLING = 4
COLUMNS, ROWS = 160, 48


def _underruns(pid: int, card: SoundCard) -> int:
    command = [*POC, "ctl", "status", "--pid", str(pid)]
    return int(json.loads(subprocess.check_output(command, env=card.environment))["underruns"])


def run(seconds: float = 30) -> Iterator[Result]:
    """Both listen at the same time, so that a busy machine slows them alike."""
    with tempfile.TemporaryDirectory() as folder, SoundCard(Path(folder)) as card:
        environment = card.environment | {"PULSE_SOURCE": "ear.monitor", "POC_CONFIG": os.devnull}
        with (
            server() as (address, _),
            started(*POC, "talk", address, "--json", environment=environment) as plain,
            Terminal([*POC, "talk", address], environment) as terminal,
        ):
            terminal.resize(COLUMNS, ROWS)
            line_from(plain)
            while "FREE" not in terminal.text and terminal.process.poll() is None:
                time.sleep(0.1)
            with talker(address):
                time.sleep(SETTLING)
                if "is talking" not in terminal.text:
                    raise RuntimeError(f"The screen shows no talker:\n{terminal.text}")
                pids = terminal.process.pid, plain.pid
                before = [_underruns(pid, card) for pid in pids]
                meters = [CpuMeter([pid]) for pid in pids]
                time.sleep(seconds)
                screen, without = (meter.percent() for meter in meters)
                gaps = [_underruns(pid, card) - old for pid, old in zip(pids, before, strict=True)]
    yield Result(
        "CPU of a listener with the screen", screen, "%", without + 1.5, ("--json", without)
    )
    yield Result(f"Underruns with the screen in {seconds:g} s", gaps[0], "", 0, ("--json", gaps[1]))


if __name__ == "__main__":
    print(*run(*map(float, sys.argv[1:])), sep="\n")
