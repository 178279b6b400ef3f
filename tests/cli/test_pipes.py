"""say and listen with pipes and text, the microphone check, and password files."""

import json
import os
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from pocclient_cli import espeak, miccheck
from pocclient_cli.config import textfile
from pocclient_cli.main import main
from pocclient_cli.running import Failure

from pocclient import Audio
from tests.support.processes import server_process, small_group
from tests.support.programs import POC, need, poc, running, wait_for
from tests.support.sound import SHORT, SPEECH, frames, intelligibility, silence, tone


def test_raw_samples_go_from_a_live_pipe_to_another():
    binary = {"text": False, "stderr": subprocess.PIPE, "bufsize": 0}
    data = (SHORT.resample(22050).samples.repeat(2) / 32768).astype("<f4").tobytes()
    with (
        server_process() as address,
        running(*POC, "listen", address, "--raw", "s16:16000", "--count", 1, **binary) as listening,
        running(*POC, "say", address, "-", "--raw", "f32:22050:2", **binary) as saying,
    ):
        assert b"Joined" in listening.stderr.readline()
        saying.stdin.write(data)
        # It is heard while the pipe is still open.
        heard = listening.stdout.read(100)
        saying.stdin.close()
        heard += listening.stdout.readall()
        assert (saying.wait(20), listening.wait(20)) == (0, 0)
    assert Audio.from_bytes(heard, 16000).duration > SHORT.duration - 0.2


def test_a_killed_listeners_recording_is_indexed_by_the_next(tmp_path):
    with small_group() as (address, other):
        command = (*POC, "listen", address, "--record", tmp_path)
        with running(*command, stderr=subprocess.PIPE) as listening:
            listening.stderr.readline()
            with other.talk() as floor:
                floor.write(tone(1.5))
                wait_for(lambda: any(f.stat().st_size > 30_000 for f in tmp_path.glob("*.wav")))
                listening.kill()
        with running(*command, stderr=subprocess.PIPE) as listening:
            listening.stderr.readline()
    entry = json.loads((tmp_path / "index.jsonl").read_text().splitlines()[0])
    assert entry["talker"]["name"] == "Bob" and entry["duration"] > 0.3


def test_text_is_said(tmp_path):
    need("espeak-ng")
    with small_group() as (address, other):
        assert poc("say", address, "--text", "Gate open").returncode == 0
        heard = next(other.bursts(timeout=20)).audio()
    subprocess.run(["espeak-ng", "-w", tmp_path / "x.wav", "Gate open"], check=True)
    assert intelligibility(Audio.from_file(tmp_path / "x.wav"), heard) > 0.9


def test_text_is_only_text(tmp_path, monkeypatch):
    def seconds(text):
        with espeak.speaking(text) as speech:
            return Audio.from_file(speech).duration

    need("espeak-ng")
    monkeypatch.chdir(tmp_path)
    assert seconds("-w made; $(touch made)") > 1 and not os.listdir()
    # Neither a command to speak slowly, nor phonemes.
    assert seconds("\x0180S open the gate") == seconds(" 80S open the gate")
    assert seconds("[[h@loU]]") == seconds("[ [h@loU]]")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("say x", 2, "Give a FILE"),
        ("say x a.wav --text hi", 2, "not both"),
        ("say x --text hi", 1, "needs eSpeak NG"),
        ("say x - --raw 16000", 2, "s16:16000"),
        ("listen x", 2, "--raw"),
        ("listen x --record r --keep 3m", 2, "30d"),
    ],
)
def test_mistakes_are_named(arguments, status, words, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", "")
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, arguments.split())
    assert result.exit_code == status and words in result.stderr


WAVE = SPEECH.samples / 32768


@pytest.mark.parametrize(
    ("audio", "words"),
    [
        (SPEECH, "good"),
        (Audio(WAVE / np.abs(WAVE).max(), SPEECH.rate), "good"),
        (silence(1), "silent"),
        (Audio(np.full(8000, 0.2), 8000), "silent"),
        (Audio(WAVE / 40, SPEECH.rate), "too quiet"),
        (Audio(WAVE * 3, SPEECH.rate), "clipping"),
        (Audio((WAVE * 4).clip(-1, 1) / 2, SPEECH.rate), "clipping"),
        (tone(1, 437), "steady"),
    ],
)
def test_the_microphone_check(audio, words):
    assert words in miccheck.examine(frames(audio)).verdict


@pytest.mark.parametrize(
    ("line", "name"), [('a =\xa0"b"', "no-break space"), ("a = “b”", "quotation")]
)
def test_a_character_that_only_looks_like_toml_is_named(tmp_path, line, name):
    (tmp_path / "config.toml").write_text(f"\n{line}", "utf-8")
    with pytest.raises(Failure, match=f"line 2.*{name}"):
        textfile.Table.load(tmp_path / "config.toml")


@pytest.mark.parametrize("content", [b"", b"\r\n", b"  \n", b"\xef\xbb\xbf"])
def test_an_empty_password_file(tmp_path, content):
    (tmp_path / "secret").write_bytes(content)
    with pytest.raises(Failure, match="is empty"):
        textfile.password(tmp_path / "secret")


@pytest.mark.parametrize(("password", "words"), [("a b ", "ends in a space"), ("a b", "")])
def test_a_space_after_a_password_is_kept_and_told(tmp_path, capsys, password, words):
    (tmp_path / "secret").write_text(f"{password}\r\n", "utf-16")
    assert textfile.password(tmp_path / "secret") == password
    told = capsys.readouterr().err
    assert words in told and bool(told) == bool(words) and "a b" not in told
