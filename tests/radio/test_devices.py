"""Sound through PortAudio, on PulseAudio's null sinks."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pocclient import Audio, AudioError, events
from pocclient.audio.portaudio import Device, choose, once_each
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


def test_a_device_is_listed_once_for_all_host_apis():
    long = "Microphone (Conference USB Audio Device)"
    mme = [(long[:31], 2, 0), ("Headset", 1, 0), ("Headset", 1, 0), ("Headset", 0, 2)]
    wasapi = [("Headset", 0, 2), ("Headset", 1, 0), ("Headset", 1, 0), (long, 2, 0), ("New", 0, 2)]
    both = [Device(n, *each, 48000, n == 0, n == 3) for n, each in enumerate(mme + wasapi)]
    found = once_each(both[:4], both[4:])
    assert [device.index for device in found] == [0, 1, 2, 3, 8]
    assert choose(found, "microphone", "usb audio") == choose(found, "microphone", None) == found[0]
    assert found[0].name == long


ECHO = """
import asyncio, itertools, sys
from pocclient import Audio
from pocclient.devices import Microphone, Speaker

def blocking():
    with Microphone() as microphone:
        print(flush=True)
        input()
        return list(itertools.islice(microphone, len(microphone._blocks)))

async def blocked():
    async with Microphone() as microphone:
        print(flush=True)
        input()
        blocks = aiter(microphone)
        return [await anext(blocks) for _ in range(len(microphone._blocks))]

blocks = blocking() if sys.argv[1] == "with" else asyncio.run(blocked())
with Speaker() as speaker:
    speaker.overlay(Audio.join(block for block in blocks if block.samples.std() > 100))
"""


@pytest.mark.parametrize("how", ["with", "async with"])
def test_a_program_that_is_busy_loses_nothing_from_a_microphone_with_one_live_channel(
    card, tmp_path, how
):
    environment = card.environment | {"PULSE_SOURCE": "stereo.monitor"}
    sink = "pactl load-module module-null-sink sink_name=stereo channels=2 rate=48000 norewinds=1"
    subprocess.run(sink.split(), env=environment, check=True, capture_output=True)
    voice = Audio.join([tone(0.5, 600).resample(RATE), silence(0.2)]).samples
    with (
        recording(card, tmp_path / "ear") as played,
        running(sys.executable, "-c", ECHO, how, env=environment, stderr=-1) as program,
    ):
        program.stdout.readline()
        pacat = f"pacat -d stereo --raw --channels=2 --rate={RATE} --latency-msec=200"
        right_only = np.column_stack([0 * voice, voice]).tobytes()
        subprocess.run(pacat.split(), input=right_only, env=environment, check=True)
        assert program.communicate("\n", timeout=30) == ("", "") and program.returncode == 0
        wait_for(lambda: seconds_of(played(), 600) > 0.3)
        assert played().samples.max() == pytest.approx(voice.max(), rel=0.1)


def test_a_sound_server_that_starts_after_us_is_found(card):
    card.unplug()
    with (
        server_process() as address,
        json_client(address, devices=(), env=card.environment) as client,
    ):
        assert [e["working"] for e in client.seen if e["event"] == "device"] == [False, False]
        card.plug_in()
        assert [client.expect("device")["working"] for _ in range(2)] == [True, True]
