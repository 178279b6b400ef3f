"""serve, say, listen, demo, ctl and talk --json, as real processes."""

import contextlib
import http.client
import json
import os
import re
import resource
import signal
import socket
import subprocess
import sys
import urllib.parse
import wave
from pathlib import Path

import pytest

from pocclient import Audio, events, sync, tbcp
from tests.support.processes import json_client, scripted_peer, server_process, shape, small_group
from tests.support.programs import POC, free_port, poc, running, wait_for
from tests.support.sound import SHORT, SHORT_FILE, SPEECH, SPEECH_FILE, intelligibility, tone


def index_of(folder):
    return [json.loads(line) for line in (folder / "index.jsonl").read_text().splitlines()]


def listener(address, folder, *flags, **options):
    return running(*POC, "listen", address, "--record", folder, *flags, stderr=-1, **options)


def until(session, kind):
    return next(event for event in session.events(timeout=20) if isinstance(event, kind))


def test_three_processes_carry_speech_whole(tmp_path):
    with server_process() as address, listener(address, tmp_path, "--count", 1) as listening:
        assert "Joined" in listening.stderr.readline()
        said = poc("say", address, SPEECH_FILE, "--name", "Ann", "--pcap", tmp_path / "say.pcap")
        assert (said.returncode, said.stdout, said.stderr) == (0, "Sent 4.4 s.\n", "")
        assert listening.wait(10) == 0
        recording = Path(listening.stdout.read().strip())
    decoded = poc("decode", "--json", tmp_path / "say.pcap").stdout.splitlines()
    (entry,) = index_of(tmp_path)
    assert entry["packets"] == sum(json.loads(line)["type"] == "rtp" for line in decoded) == 222
    assert (entry["file"], entry["talker"]["name"], entry["loss"]) == (recording.name, "Ann", 0)
    assert intelligibility(SPEECH, Audio.from_file(recording)) >= 0.95
    assert shape(tmp_path / "say.pcap") == "Request audio Release"


def test_say_reads_a_pipe_whose_wav_has_no_length(tmp_path):
    SHORT.save(tmp_path / "x.wav")
    data = bytearray((tmp_path / "x.wav").read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    with small_group() as (address, other):
        assert poc("say", address, "-", input=bytes(data), text=False).returncode == 0
        assert intelligibility(SHORT, next(other.bursts(timeout=5)).audio()) > 0.95


def fails(result, status, *words):
    assert result.returncode == status, result.stderr
    assert result.stdout == "" and result.stderr.count("\n") == 1, result.stderr
    assert all(word in result.stderr for word in words), result.stderr


def test_no_server():
    fails(poc("say", f"127.0.0.1:{free_port()}", SHORT_FILE), 1, "No server", "poc serve")


def test_unknown_host():
    # A label this long is refused before any name server is asked.
    fails(poc("say", "x" * 70 + ".invalid", SHORT_FILE), 1, "unknown")


def test_bad_address():
    fails(poc("say", "127.0.0.1:99999", SHORT_FILE), 2, "port")


def test_port_in_use():
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        fails(poc("serve", "--port", taken.getsockname()[1]), 1, "in use")


def test_a_bad_file_is_refused_before_anybody_hears_of_it(tmp_path):
    (tmp_path / "notes.wav").write_text("not audio")
    with scripted_peer() as (peer, _):
        fails(poc("say", peer.address, tmp_path / "missing.wav"), 1, "missing.wav", "No such file")
        fails(poc("say", peer.address, tmp_path / "notes.wav"), 1, "notes.wav", "not audio")
        assert peer._remote is None


def test_missing_portaudio():
    hide = (
        "import ctypes.util as u; u.find_library = lambda name: None; import pocclient_cli.__main__"
    )
    command = [sys.executable, "-c", hide, "talk", "127.0.0.1", "--json"]
    fails(subprocess.run(command, capture_output=True, text=True), 1, "libportaudio2")


def test_a_refused_or_lost_floor_is_status_3():
    with server_process("--max-talk", 1) as address:
        fails(poc("say", address, SHORT_FILE), 3, "Nobody else")
        with sync.connect(address):
            fails(poc("say", address, SPEECH_FILE), 3, "time limit", "s of audio were sent")


def test_talk_json():
    with (
        small_group() as (address, other),
        json_client(
            address, "--name", "Ann", devices=("--mic", SHORT_FILE, "--speaker", "none")
        ) as a,
    ):
        other.press().result()
        assert a.expect("taken")["talker"]["name"] == "Bob"
        a.send("\ufeffPress HIGH\r")
        queued = a.expect("queued")
        assert (queued["position"], queued["priority"]) == (0, "high")
        a.send("press preemptive")
        assert until(other, events.Revoked).reason.name == "PREEMPTED"
        assert a.expect("granted")["time_limit"] == 30
        burst = next(other.bursts(timeout=5))
        wait_for(lambda: burst.packets > 10)
        a.send("release")
        a.expect("idle")
        a.send("dance")
        assert "press" in a.expect("error")["message"]
        a.send("press")
        burst = next(other.bursts(timeout=5))
        wait_for(lambda: burst.packets > 110)
        a.send("quit")
        assert a.process.wait(10) == 0
        assert intelligibility(SHORT, burst.audio()) > 0.9


def test_talk_json_on_standby():
    with (
        server_process("--standby-port", 0, "--inactivity", 0.3, lines=2) as (address, standby),
        json_client(standby, "--standby") as unit,
        sync.connect(address, name="Boss") as boss,
    ):
        boss.say(tone(0.2))
        assert unit.expect("connected")["call"]["inviter"]["name"] == "Boss"
        assert unit.expect("burst")["packets"] == 11
        unit.send("status")
        wait_for(
            lambda: "disconnected" in [e["event"] for e in unit.seen] or unit.expect("disconnected")
        )


def test_talk_json_reports_reasons():
    with scripted_peer() as (peer, call), json_client(peer.address) as client:
        client.send("press")
        wait_for(lambda: peer.messages)
        call(lambda: peer.send(tbcp.Deny(1, tbcp.DenyReason.LISTEN_ONLY, "\x1b[2J")))
        denied = client.expect("denied")
        assert (denied["reason"], denied["code"], denied["phrase"]) == ("listen_only", 5, "\x1b[2J")


@pytest.mark.parametrize("end", ["eof", signal.SIGTERM, signal.SIGHUP, signal.SIGINT])
def test_however_it_ends_the_floor_is_released(end, tmp_path):
    with (
        small_group() as (address, other),
        json_client(address, "--pcap", tmp_path / "c") as client,
    ):
        client.send("press")
        client.expect("granted")
        client.process.stdin.close() if end == "eof" else client.process.send_signal(end)
        assert client.process.wait(10) == 0
        until(other, events.Idle)
    assert shape(tmp_path / "c") == "Request Release"


def test_ctl():
    assert "No `poc talk`" in poc("ctl", "press").stderr
    with small_group() as (address, other), json_client(address) as client:
        folder = Path(os.environ["XDG_RUNTIME_DIR"], f"pocclient-{os.getuid()}")
        socket_path = folder / f"{client.process.pid}.sock"
        assert poc("ctl", "press").returncode == 0
        assert (folder.stat().st_mode & 0o777, socket_path.stat().st_mode & 0o777) == (0o700, 0o600)
        client.expect("granted")
        assert json.loads(poc("ctl", "status").stdout)["state"] == "has_permission"
        poc("ctl", "toggle")
        until(other, events.Idle)
        with json_client(address) as second:
            # The server's socket lies in the same folder, and is no client.
            offered = re.findall(r"\d+", poc("ctl", "press").stderr.partition("--pid")[2])
            assert set(map(int, offered)) == {client.process.pid, second.process.pid}
            assert poc("ctl", "release").returncode == 0
    assert not socket_path.exists()
    folder.chmod(0o777)
    assert "Others could reach" in poc("ctl", "press").stderr


def test_ctl_starts_without_loading_the_sdk():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", *POC[1:], "ctl", "status"], capture_output=True
    )
    assert b"click" in loaded.stderr and b"numpy" not in loaded.stderr


def test_recordings_have_safe_names_and_survive_a_kill(tmp_path):
    with (
        small_group(name="../../x\x1b\n/é") as (address, other),
        listener(address, tmp_path / "r") as listening,
    ):
        listening.stderr.readline()
        other.say(tone(0.1))
        assert listening.stdout.readline().strip().endswith("Z-x-é.wav")
        with other.talk() as floor:
            floor.write(tone(1.5))
            wait_for(lambda: any(f.stat().st_size > 50_000 for f in tmp_path.glob("r/*.wav")))
            listening.kill()
        assert "\x1b" not in listening.stderr.read()
    _, cut = sorted(tmp_path.glob("r/*.wav"))
    with wave.open(str(cut)) as file:
        assert len(file.readframes(10**6)) == 2 * file.getnframes() > 30_000
    assert len(index_of(tmp_path / "r")) == 1


def test_a_full_disk_does_not_end_the_call(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    with (
        small_group() as (address, other),
        listener(address, tmp_path, "--count", 2, preexec_fn=small_disk) as listening,
    ):
        listening.stderr.readline()
        other.say(tone(0.7))
        other.say(tone(0.1))
        assert listening.wait(10) == 1
        assert "The call goes on" in listening.stderr.read()
    assert [entry["duration"] for entry in index_of(tmp_path)] == [0.12]
    assert all(Audio.from_file(path).duration > 0.1 for path in tmp_path.glob("*.wav"))


def test_the_demo_without_a_terminal(tmp_path):
    result = poc("demo", cwd=tmp_path)
    assert result.returncode == 0 and "no terminal" in result.stderr
    assert all(word in result.stdout for word in ("granted", "queued", "taken", "idle"))
    first, *_ = files = sorted(tmp_path.glob("poc-demo/*.wav"))
    assert len(files) == 3 and intelligibility(SPEECH, Audio.from_file(first)) > 0.95


def test_a_capture_never_replaces_another_kind_of_file(tmp_path):
    SHORT.save(precious := tmp_path / "keep.wav")
    fails(poc("say", "127.0.0.1:9", precious, "--pcap", precious), 1, "not a pcap")
    assert len(Audio.from_file(precious)) == len(SHORT)


def test_closed_input_and_full_output():
    fails(poc("say", "127.0.0.1:9", "-", preexec_fn=lambda: os.close(0)), 1, "The input")
    with open("/dev/full", "w") as full:
        result = poc(
            "decode", "85cc000200000001506f4331", capture_output=False, stdout=full, stderr=-1
        )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1) and "No space" in result.stderr


def test_talk_json_alerts_and_says_why_it_closed(tmp_path):
    team, port = tmp_path / "team.toml", free_port()
    team.touch(0o600)
    team.write_text('users.ann.password = "phrase"\nusers.bob.password = "phrase"\n')
    home, options = f"sip:127.0.0.1:{port};transport=tcp", {"stderr": -1}
    options["env"] = os.environ | {"POC_PASSWORD": "phrase"}
    with contextlib.ExitStack() as clients:
        with server_process("--sip-port", port, "--config", team):
            ann = clients.enter_context(json_client(home, "--user", "ann", **options))
            with json_client(home, "--user", "bob", **options) as bob:
                bob.send("alert ann Meet at  the gate")
                alerted = ann.expect("alerted")
        assert (alerted["talker"]["name"], alerted["text"]) == ("bob", "Meet at  the gate")
        team.write_text('users.bob.password = "phrase"\n')
        with server_process("--sip-port", port, "--config", team):
            message = ann.expect("closed")["message"]
            assert ann.process.wait(20) == 1 and message in ann.process.stderr.read()


def test_the_list_of_commands_loads_none_of_them():
    loaded = subprocess.run(
        [sys.executable, "-X", "importtime", *POC[1:], "--help"], capture_output=True, text=True
    )
    assert "completion" in loaded.stdout
    assert not re.search(r"\| +(pocclient|asyncio|numpy|prompt_toolkit)$", loaded.stderr, re.M)


def test_the_demo_in_a_browser():
    with running(*POC, "demo", "--web", stderr=subprocess.DEVNULL) as demo:
        url = urllib.parse.urlsplit(demo.stdout.readline().strip())
        assert url.hostname == "127.0.0.1"
        with contextlib.closing(http.client.HTTPConnection(url.netloc)) as connection:
            connection.request("GET", "/")
            assert b"Hold to talk" in connection.getresponse().read()


@pytest.mark.parametrize(
    ("word", "status"), [("normal", 1), ("high", 1), ("preemptive", 1), ("loud", 2)]
)
def test_ctl_press_takes_a_priority(word, status):
    """With no radio running, 1 means that the words were understood."""
    assert poc("ctl", "press", word).returncode == status
