"""Sound through PortAudio, on PulseAudio's null sinks."""

import contextlib
import os
from pathlib import Path

import numpy as np
import pytest

from pocclient import Audio, AudioError, events
from pocclient.audio.portaudio import Device, choose
from tests.support.processes import json_client, server_process, small_group
from tests.support.programs import POC, poc, running, wait_for
from tests.support.sound import SPEECH, frames, intelligibility, loud_seconds, pitch, silence, tone
from tools.soundcard import RATE
from tools.terminal import Terminal


@contextlib.contextmanager
def recording(card, path):
    """Yield a function that returns all that the speaker has played."""

    def so_far():
        data = path.read_bytes()
        return Audio.from_bytes(data[: len(data) // 2 * 2], RATE)

    with open(path, "wb") as file, card.monitor("ear", file.fileno()):
        wait_for(lambda: path.stat().st_size)
        yield so_far


def seconds_of(audio, hertz):
    loud = [frame for frame in frames(audio) if frame.samples.std() > 1000]
    return sum(frame.duration for frame in loud if abs(pitch(frame) - hertz) < 40)


def worst_case(original, heard):
    """STOI a second at a time, since a busy test machine may add a gap between two."""
    return np.median([intelligibility(part, heard) for part in frames(original, 1.1)[:4]])


@pytest.mark.parametrize("device", ["PULS", "headset"])
def test_microphone_to_speaker(card, tmp_path, device):
    # Under a name that is not a sound server's, PortAudio offers it as 44.1 kHz stereo.
    Path(card.environment["HOME"], ".asoundrc").write_text("pcm.usb_headset { type pulse }\n")
    on_card = {"env": card.environment}
    with (
        server_process() as address,
        json_client(address, devices=("--mic", device, "--speaker", "none"), **on_card) as a,
        json_client(
            address, "--no-tones", devices=("--mic", "none", "--speaker", device), **on_card
        ) as b,
        recording(card, tmp_path / "ear") as played,
    ):
        card.say(tone(0.3, 1000))
        a.send("press")
        a.expect("granted")
        card.say(Audio.join([SPEECH, silence(0.1)]))
        a.send("release")
        b.expect("burst")
        assert worst_case(SPEECH, played()) > 0.9
        assert seconds_of(Audio(played().samples[: RATE // 3], RATE), 1000) == 0


def test_tones_are_played_but_not_sent_and_replay_works(card, tmp_path):
    with (
        small_group() as (address, other),
        Terminal([*POC, "talk", address], card.environment, kitty=True) as terminal,
        recording(card, tmp_path / "ear") as played,
    ):
        wait_for(lambda: "true release" in terminal.text)
        other.press().result()
        terminal.type("\x1b[32u")
        wait_for(lambda: "QUEUED" in terminal.text)
        assert loud_seconds(played()) == 0
        other.release()
        wait_for(lambda: seconds_of(played(), 1320) and other.stats.packets_received > 20)
        terminal.type("\x1b[32;1:3u")
        assert loud_seconds(next(other.bursts(timeout=5)).audio(), 100) == 0
        other.say(tone(0.5, 600))
        wait_for(lambda: seconds_of(played(), 1560))
        terminal.type("\x1b[114u")
        wait_for(lambda: seconds_of(played(), 600) > 0.85)


def test_a_vanished_device_releases_the_floor_and_comes_back(card):
    with (
        small_group() as (address, other),
        json_client(address, devices=(), env=card.environment) as a,
    ):
        a.send("press")
        wait_for(lambda: other.stats.packets_received)
        card.unplug()
        assert not a.expect("device")["working"]
        assert next(e for e in other.events(timeout=3) if isinstance(e, events.Idle))
        while not {"microphone"} <= {e.get("device") for e in a.seen}:
            a.expect("device")
        a.send("press")
        assert "no microphone" in a.expect("error")["message"]
        card.plug_in()
        while not (event := a.expect("device"))["working"] or event["device"] != "microphone":
            pass
        a.send("press")
        a.expect("granted")
        card.say(Audio.join([tone(0.5), silence(0.1)]))
        a.send("release")
        bursts = other.bursts(timeout=5)
        next(bursts)
        assert loud_seconds(next(bursts).audio()) > 0.4


def test_the_microphone_test(card):
    assert "default microphone and speaker" in poc("devices", env=card.environment).stdout
    command = [*POC, "devices", "--test", "--speaker", "none"]
    with running(*command, stderr=-1, env=card.environment) as testing:
        assert "Speak into" in testing.stderr.readline()
        card.say(tone(1, level=0.1))
        assert testing.wait(20) == 0 and "Loudest -23 dBFS" in testing.stdout.read()
    missing = poc("talk", "127.0.0.1:9", "--json", "--mic", "theremin", env=card.environment)
    assert missing.returncode == 1 and "no microphone called 'theremin'" in missing.stderr


def test_the_demo_parrot(card, tmp_path):
    with (
        Terminal([*POC, "demo"], os.environ | card.environment, kitty=True) as terminal,
        recording(card, tmp_path / "ear") as played,
    ):
        wait_for(lambda: "true release" in terminal.text)
        terminal.type("\x1b[32u")
        wait_for(lambda: "ON AIR" in terminal.text)
        card.say(Audio.join([tone(0.6, 600), silence(0.1)]))
        terminal.type("\x1b[32;1:3u")
        wait_for(lambda: "Parrot is talking" in terminal.text)
        wait_for(lambda: seconds_of(played(), 600) > 0.5)


def test_choosing_by_part_of_a_name():
    names = ["USB Headset", "USB Webcam", "HDMI"]
    found = [Device(n, name, int(n < 2), 2, 48000, n == 1, n == 2) for n, name in enumerate(names)]
    assert choose(found, "microphone", "headSET").index == 0
    assert choose(found, "microphone", None).index == 1
    assert choose(found, "speaker", "0").index == 0
    with pytest.raises(AudioError, match="'USB Headset', 'USB Webcam'"):
        choose(found, "microphone", "usb")
    with pytest.raises(AudioError, match="no microphone called 'hdmi'"):
        choose(found, "microphone", "hdmi")
