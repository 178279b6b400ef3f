"""Regenerate the demo's speech in cli/samples. Needs espeak-ng."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from pocclient import Audio

LINES = {
    "call": ("en-us+f3", "Base to rover. Radio check, please. How do you read me? Over."),
    "reply": ("en-us", "Rover to base. I read you loud and clear. Over."),
    "end": ("en-us+f3", "Thank you, rover. Base out."),
}

for name, (voice, text) in LINES.items():
    with tempfile.TemporaryDirectory() as folder:
        spoken = Path(folder, "spoken.wav")
        subprocess.run(["espeak-ng", "-v", voice, "-s", "175", "-w", spoken, text], check=True)
        audio = Audio.from_file(spoken).resample(16000)
    # Trimmed, so that a missing first or last frame is a missing piece of a word.
    loud = np.flatnonzero(np.abs(audio.samples) > 300)
    trimmed = Audio(audio.samples[loud[0] : loud[-1]], audio.rate)
    trimmed.save(Path(__file__).parent.parent / "cli" / "samples" / f"{name}.flac")
