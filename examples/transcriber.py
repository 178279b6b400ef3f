"""Write down what is said.   python examples/transcriber.py HOST:PORT COMMAND...

COMMAND gets the name of a 16 kHz WAV file, and prints the words. It may take its time: the session
has a thread of its own, so what is said meanwhile waits here.
"""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pocclient


def recognise(audio: pocclient.Audio, command: Sequence[str]) -> str:
    """Any blocking engine can stand here; most take `audio.samples` or `bytes(audio)`."""
    with tempfile.TemporaryDirectory() as folder:
        audio.resample(16000).save(path := Path(folder, "burst.wav"))
        engine = subprocess.run([*command, path], stdout=subprocess.PIPE, text=True)
    return " ".join(engine.stdout.split()) if engine.returncode == 0 else "(the engine failed)"


def main(target: str, *command: str) -> None:
    with pocclient.sync.connect(target, name="Transcriber") as session:
        for burst in session.bursts():
            words = recognise(burst.audio(), command)
            print(f"{burst.talker}: {pocclient.printable(words)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
