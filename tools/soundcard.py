"""A virtual sound card: a PulseAudio of our own, whose sinks lead nowhere but can be recorded."""

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from pocclient import Audio

RATE = 48000
SINKS = ("mouth", "ear", "void")
_FORMAT = ("--raw", "--format=s16le", "--channels=1", f"--rate={RATE}")


class SoundCard:
    """Programs run with `environment` hear what is played into "mouth", and play into "ear"."""

    def __init__(self, folder: Path) -> None:
        self._socket = folder / "pulse.sock"
        self._daemon: subprocess.Popen[bytes] | None = None
        self.environment = os.environ | {
            "HOME": str(folder),
            "XDG_RUNTIME_DIR": str(folder),
            "PULSE_SERVER": f"unix:{self._socket}",
            "PULSE_SOURCE": "mouth.monitor",
            "PULSE_SINK": "ear",
        }

    def __enter__(self) -> "SoundCard":
        self.plug_in()
        return self

    def __exit__(self, *exception: object) -> None:
        self.unplug()

    def plug_in(self) -> None:
        # Without norewinds, an idle null sink takes up to two seconds to start.
        modules = [
            f"module-null-sink sink_name={sink} rate={RATE} channels=1 norewinds=1"
            for sink in SINKS
        ]
        modules.append(f"module-native-protocol-unix auth-anonymous=1 socket={self._socket}")
        self._daemon = subprocess.Popen(
            [
                *("pulseaudio", "-n", "--exit-idle-time=-1", "--use-pid-file=no"),
                *(f"--load={module}" for module in modules),
            ],
            env=self.environment,
            stderr=subprocess.DEVNULL,
        )
        while subprocess.run(
            ["pactl", "info"], env=self.environment, capture_output=True
        ).returncode:
            if self._daemon.poll() is not None:
                raise RuntimeError("PulseAudio did not start")
            time.sleep(0.02)

    def unplug(self) -> None:
        if self._daemon:
            self._daemon.terminate()
            self._daemon.wait()

    def say(self, audio: Audio, sink: str = "mouth") -> None:
        """Play `audio`, and return when it is over."""
        command = ["pacat", f"--device={sink}", "--latency-msec=30", *_FORMAT]
        subprocess.run(command, input=bytes(audio.resample(RATE)), env=self.environment, check=True)

    @contextlib.contextmanager
    def monitor(
        self, sink: str, output: int = subprocess.PIPE
    ) -> Iterator[subprocess.Popen[bytes]]:
        """A process that writes the raw samples of `sink` as they sound."""
        command = ["parec", f"--device={sink}.monitor", "--latency-msec=5", *_FORMAT]
        with subprocess.Popen(command, env=self.environment, stdout=output, bufsize=0) as process:
            try:
                yield process
            finally:
                process.terminate()
