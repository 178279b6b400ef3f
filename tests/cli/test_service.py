"""The commands as services: the units in deploy/, readiness, and waiting for a server."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import string
import subprocess
import sys
from pathlib import Path

import pytest

from pocclient import sync
from tests.support.processes import JsonClient, small_group
from tests.support.programs import POC, free_port, need, poc, running, wait_for
from tests.support.sound import tone

DEPLOY = Path(__file__).parents[2] / "deploy"
QUIET = ("--json", "--mic", "none", "--speaker", "none")


@pytest.mark.parametrize("unit", ["poc-talk.service", "poc-listen.service"])
def test_systemd_accepts_the_unit(unit, tmp_path):
    text = re.sub(r"ExecStart=\S+", f"ExecStart={sys.executable}", (DEPLOY / unit).read_text())
    (tmp_path / unit).write_text(text)
    command = [need("systemd-analyze", "systemd"), "verify", tmp_path / unit]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0 and unit not in verdict.stderr, verdict.stderr


@contextlib.contextmanager
def started_as(unit, address, folder, monkeypatch):
    """Run the unit's command as systemd would, until it says that it is ready."""
    (folder / "config.toml").write_text(
        f'mic = "none"\nspeaker = "none"\n[channels.ops]\ntarget = "{address}"\n'
    )
    monkeypatch.setenv("POC_CONFIG", str(folder / "config.toml"))
    line = re.search(r"ExecStart=\S+ (.*)", (DEPLOY / unit).read_text())[1]
    words = shlex.split(string.Template(line).substitute(STATE_DIRECTORY=folder))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(notify := f"{os.environ['XDG_RUNTIME_DIR']}/notify")
        manager.settimeout(30)
        environment = os.environ | {"NOTIFY_SOCKET": notify}
        with running("nohup", *POC, *words, stdin=subprocess.DEVNULL, env=environment) as service:
            assert manager.recv(100) == b"READY=1"
            service.send_signal(signal.SIGHUP)
            yield service
            service.terminate()
            assert service.wait(10) == 0


def test_the_radio_unit_runs_with_no_input_and_is_keyed_by_ctl(tmp_path, monkeypatch):
    with (
        small_group() as (address, other),
        started_as("poc-talk.service", address, tmp_path, monkeypatch),
    ):
        assert poc("ctl", "press").returncode == 0
        wait_for(lambda: other.talker)
        assert poc("ctl", "do-not-disturb", "on").returncode == 0
        assert poc("ctl", "priority", "high").returncode == 0
        status = json.loads(poc("ctl", "status").stdout)
        assert (status["do_not_disturb"], status["priority"]) == (True, "high")
        assert "sip: address" in poc("ctl", "alert", "ann", "come in").stderr


def test_the_recorder_unit_records(tmp_path, monkeypatch):
    with (
        small_group() as (address, other),
        started_as("poc-listen.service", address, tmp_path, monkeypatch) as service,
    ):
        other.say(tone(0.2))
        assert Path(service.stdout.readline().strip()).parent == tmp_path


def test_a_press_made_while_waiting_for_the_server_is_not_kept():
    address = f"127.0.0.1:{free_port()}"
    with running(*POC, "talk", address, *QUIET, "--wait") as process:
        client = JsonClient(process)
        client.send("press")
        assert "not been joined" in client.expect("error")["message"]
        with (
            running(*POC, "serve", "--port", address.split(":")[1]),
            sync.connect(address, wait=30),
        ):
            client.expect("joined")
            client.send("status")
            assert not client.expect("status")["keyed"]
            client.send("quit")
            assert client.expect("closed")["message"] is None and process.wait(10) == 0
    assert "requested" not in [event["event"] for event in client.seen]
