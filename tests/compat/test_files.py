"""A release's config file, team file and recordings open whole."""

import json
import tomllib

from pocclient_cli.config import server_config, settings

from pocclient import Audio, Priority
from tests.support.processes import small_group
from tests.support.sound import SHORT, SHORT_FILE

from .versions import TODAY

EVERY_KEY = """
user = "sip:ann@example.org"
Name = "Zoë"
private = true
codec = "g722"
ptime = 40
priority = "high"
control-port = 5005
standby = true
answer = "ask"
pcap = "packets.pcap"
proxy = "sip:proxy.example.org"
ca = "ca.pem"
password_file = "password.txt"
invite = "bob,cy"
record = "heard"
mic = "headset"
speaker = "none"
volume = 50
tones = false
mode = "vox"
key = "f1"
hold_first = 0.5
hold_repeat = 0.1
vox_threshold = -40
vox_hang = 1.5
tail = 0.25
talk_limit = 60

[channels.ops]
target = "sips:ops@example.org"
"""


def test_the_config_file(release, tmp_path, monkeypatch):
    monkeypatch.setenv("POC_CONFIG", str(path := tmp_path / "config.toml"))
    for text in [EVERY_KEY, *(code for code in release.examples("toml") if "[channels" in code)]:
        path.write_text(text, "utf-16", newline="\r\n")
        written = tomllib.loads(text)
        channels = written.pop("channels")
        completing = {
            "_POC_COMPLETE": "bash_complete",
            "COMP_WORDS": "poc talk ",
            "COMP_CWORD": "2",
        }
        accepted = release.run(
            f"import os; os.environ.update({completing}); from pocclient_cli.main import main\n"
            "main(prog_name='poc')"
        )
        assert accepted.split() == [f"plain,{name}" for name in channels]
        for name, channel in settings.Config().channels.items():
            for key, value in (written | channels[name]).items():
                found = getattr(channel, key.lower().replace("-", "_"))
                assert found == value or str(found).endswith(value.lstrip("~")), key


def test_the_team_file(release, tmp_path, monkeypatch):
    text = next(code for code in release.examples("toml") if "[groups.ops]" in code)
    (path := tmp_path / "team.toml").write_text(text, "utf-8")
    written, directory = tomllib.loads(text), server_config.load(path)
    assert directory.realm == written["realm"] and directory.users.keys() == written["users"].keys()
    ops = directory.groups["ops"]
    assert (ops.name, ops.encrypted, ops.prearranged) == ("Operations", True, False)
    assert [(rights.max_priority, rights.dispatcher) for rights in ops.members.values()] == [
        (Priority.PREEMPTIVE, True),
        (Priority.NORMAL, False),
    ]

    TODAY.poc("team", "add", "cy", "--group", "ops", "--config", path)
    TODAY.poc("team", "remove", "cy", "--config", path)
    assert path.read_text("utf-8") == text

    monkeypatch.setenv("POC_PASSWORD", written["users"]["ann"]["password"])
    with (
        TODAY.server("--config", path, "--sip-port", 0) as [address],
        release.client(f"sip:{address}", "--user", "ann") as ann,
    ):
        assert ann.seen[-1]["event"] == "joined"


def test_the_recordings(release, tmp_path):
    with small_group() as (address, bob):
        for version in (release, TODAY):
            before = {path: path.read_bytes() for path in tmp_path.iterdir()}
            with version.client(address, "--record", tmp_path) as client:
                bob.say(SHORT_FILE)
                client.expect("burst")
    index = tmp_path / "index.jsonl"
    assert index.read_bytes().startswith(before.pop(index))
    assert before and all(path.read_bytes() == data for path, data in before.items())
    entries = [json.loads(line) for line in index.read_text("utf-8").splitlines()]
    assert len(entries) == 2
    for entry in entries:
        duration = Audio.from_file(tmp_path / entry["file"]).duration
        assert abs(duration - entry["duration"]) < 0.01 and abs(duration - SHORT.duration) < 0.1
