"""Photograph `poc talk` in kitty for docs/screen.png: python -m tools.screenshot

Needs kitty, Xvfb, xdotool, ImageMagick and PulseAudio.
"""

import contextlib
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from pocclient import Audio, sync

from .soundcard import SoundCard

ROOT = Path(__file__).parent.parent
POC = (sys.executable, "-m", "pocclient_cli")
KITTY_OPTIONS = {
    "font_family": "DejaVu Sans Mono",
    "remember_window_size": "no",
    "initial_window_width": "80c",
    "initial_window_height": "24c",
    "window_padding_width": "6",
}


@contextlib.contextmanager
def started(*command: str, environment: Mapping[str, str] | None = None) -> Iterator[str]:
    """Yield the last word of the program's first line, if it is one that prints."""
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            assert process.stdout is not None
            yield "" if command[0] == "kitty" else process.stdout.readline().split()[-1]
        finally:
            process.terminate()


def main(folder: Path) -> None:
    with (
        SoundCard(folder) as card,
        started("Xvfb", "-displayfd", "1", "-nolisten", "tcp") as display,
        started(*POC, "serve", "--port", "0") as address,
        sync.connect(address, name="Base") as base,
        sync.connect(address, name="Rover") as rover,
    ):
        (folder / "config.toml").write_text(f'[channels.ops]\ntarget = "{address}"\n')
        environment = card.environment | {
            "DISPLAY": f":{display}",
            "POC_CONFIG": str(folder / "config.toml"),
        }

        def run(*command: str) -> str:
            return subprocess.check_output(command, env=environment, text=True).strip()

        options = [f"--override={key}={value}" for key, value in KITTY_OPTIONS.items()]
        program = (*POC, "talk", "ops", "--name", "Camp")
        with started("kitty", "--config=NONE", *options, *program, environment=environment):
            while len(base.members) < 2:
                time.sleep(0.1)
            samples = ROOT / "cli" / "samples"
            for speaker, line in ((base, "call"), (rover, "reply"), (base, "end")):
                speaker.say(samples / f"{line}.flac")
                time.sleep(0.5)
            window = run("xdotool", "search", "--class", "kitty")
            run("xdotool", "windowfocus", "--sync", window, "keydown", "space")
            speech = Audio.from_file(samples / "reply.flac")
            threading.Thread(target=card.say, args=[speech], daemon=True).start()
            time.sleep(2)
            run("import", "-window", window, "-strip", str(ROOT / "docs" / "screen.png"))
            run("xdotool", "keyup", "space")
            time.sleep(speech.duration)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
