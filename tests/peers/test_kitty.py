"""A real key, held in a real kitty under Xvfb."""

import os
import subprocess

from tests.support.processes import shape, small_group
from tests.support.programs import POC, need, running, wait_for
from tests.support.sound import SPEECH_FILE


def test_holding_space(tmp_path):
    kitty, xdotool, capture = need("kitty"), need("xdotool"), tmp_path / "sent.pcap"
    with running(need("Xvfb", "xvfb"), "-displayfd", 1, "-nolisten", "tcp", stderr=-3) as server:
        display = os.environ | {"DISPLAY": f":{server.stdout.readline().strip()}"}

        def x(*words):
            return subprocess.run([xdotool, *words], env=display, capture_output=True).stdout

        def screen():
            command = [kitty, "@", "--to", remote, "get-text"]
            return subprocess.run(command, capture_output=True, text=True).stdout

        remote = f"unix:{os.environ['XDG_RUNTIME_DIR']}/kitty"
        window = (
            kitty,
            "--config",
            "NONE",
            "-o",
            "allow_remote_control=yes",
            "--listen-on",
            remote,
        )
        # So long that only a true release can end the burst in time.
        flags = ("--mic", SPEECH_FILE, "--speaker", "none", "--hold-repeat", 2, "--pcap", capture)
        with (
            small_group() as (address, other),
            running(*window, *POC, "talk", address, *flags, env=display, stderr=-3) as terminal,
        ):
            wait_for(lambda: "true release" in screen(), screen, timeout=60)
            x("search", "--class", "kitty", "windowfocus", "--sync")
            x("keydown", "space")
            wait_for(lambda: other.stats.packets_received > 75)
            assert "ON AIR" in screen()
            x("keyup", "space")
            heard = other.stats.packets_received
            wait_for(lambda: other.talker is None)
            assert other.stats.packets_received - heard < 50
            x("key", "ctrl+c")
            assert terminal.wait(20) == 0
    assert shape(capture) == "Request audio Release"
