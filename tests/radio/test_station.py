"""The radio's behaviour, on the simulated network and with pretended devices."""

import asyncio
import contextlib
import json

import numpy as np
import pytest

from pocclient import Audio, AudioError, State, Talker, events
from pocclient.audio.tones import MELODIES
from pocclient.audio.tones import tone as signal_tone
from pocclient.radio import Channel, DeviceChanged, Failed, Heard, busy, sound
from pocclient.radio.station import Station
from pocclient.radio.volumes import TalkerVolumes
from pocclient.server import serve
from tests.support.repair import field
from tests.support.sessions import group, heard, join, now
from tests.support.sip import HOST, closed_server, log_in
from tests.support.sound import SPEECH, intelligibility, loud_seconds, pitch, silence, tone

RATE = 48000


class Room:
    """What the pretended microphone hears, and what the pretended speaker was given."""

    def __init__(self):
        self.air = np.zeros(0, np.int16)
        self.played, self.signals, self.rescans = [], [], 0
        self.has_devices = True

    def say(self, audio):
        self.air = audio.resample(RATE).samples

    def pitches(self):
        """The notes that were played, with the seconds of each."""
        notes = []
        for _, frame in self.played:
            if len(frame) == 960 and frame.samples.std() > 1500:
                hertz = round(pitch(frame), -2)
                if not notes or notes[-1][0] != hertz:
                    notes.append([hertz, 0])
                notes[-1][1] += frame.duration
        return [
            (hertz, pytest.approx(seconds, abs=0.15)) for hertz, seconds in notes if seconds > 0.1
        ]


@pytest.fixture(autouse=True)
def room(monkeypatch):
    room = Room()

    class Device(contextlib.AbstractAsyncContextManager):
        name, glitches, level, paused, volume = "pretended", 0, -96.0, False, 1.0

        def __init__(self, name, rescan, block=None):
            room.rescans += rescan

        async def __aenter__(self):
            if not room.has_devices:
                raise AudioError("There is no device.")
            return self

        async def __aexit__(self, *exception):
            pass

        async def deliver(self, on_audio):
            while room.has_devices:
                await asyncio.sleep(0.02)
                block, room.air = room.air[:960], room.air[960:]
                if not self.paused:
                    on_audio(Audio(np.pad(block, (0, 960 - len(block))), RATE))
            raise AudioError("It is gone.")

        async def watch(self):
            await asyncio.Event().wait()

        def play(self, frame):
            room.played.append((now(), Audio(frame.samples / 32768 * self.volume, frame.rate)))

        def overlay(self, audio):
            room.signals += [name for name in MELODIES if audio is signal_tone(name)]

    monkeypatch.setattr(sound, "Microphone", Device)
    monkeypatch.setattr(sound, "Speaker", Device)
    monkeypatch.setattr(sound.portaudio, "require", lambda: None)
    return room


@contextlib.asynccontextmanager
async def radio(*targets, **options):
    seen, opened = [], asyncio.Event()
    station = Station(targets, {"name": "radio"} | options, lambda _, event: seen.append(event))
    station.seen = lambda kind: [event for event in seen if isinstance(event, kind)]
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(station.run(opened.set))
        await opened.wait()
        yield station
        station.stop()


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


def level(audio):
    return 20 * np.log10(audio.samples.std() / 32768)


@pytest.mark.parametrize(("agc", "gain"), [(True, 20), (False, 0)])
async def test_only_what_is_said_while_keyed_is_sent_and_at_an_even_level(room, agc, gain):
    quiet = Audio(SPEECH.samples / 32768 * 10 ** ((-44 - level(SPEECH)) / 20), SPEECH.rate)
    async with group("bob") as (server, bob), radio(server.address, agc=agc) as station:
        room.say(tone(1))
        await asyncio.sleep(1.1)
        station.keying.press()
        room.say(quiet)
        await asyncio.sleep(quiet.duration)
        station.keying.release()
        audio = await heard(bob)
    assert intelligibility(SPEECH, audio) > 0.9 and audio.duration < quiet.duration + 0.2
    assert level(audio) + 44 == pytest.approx(gain, abs=4)
    assert room.signals == ["go-ahead"]


async def test_a_quick_second_press_is_not_unkeyed_by_the_end_of_the_first(room):
    async with group("bob") as (server, _), radio(server.address) as station:
        for pause in (0, 0.01, 0.03, 0.05, 0.06, 0.08, 0.2):
            station.keying.press()
            await asyncio.sleep(0.5)
            assert station.status().keyed and station.status().channel.state is State.HAS_PERMISSION
            assert not station.sound.microphone.paused
            station.keying.release()
            await asyncio.sleep(pause)


@pytest.mark.parametrize("how", ["button", "vox"])
async def test_a_reconnect_never_keys(room, how):
    async with contextlib.AsyncExitStack() as first:
        address = (await first.enter_async_context(serve(port=5004))).address
        mode = "vox" if how == "vox" else "hold"
        async with join(address, "bob"), radio(address, mode=mode) as station:
            await asyncio.sleep(1)
            room.say(Audio.join([SPEECH] * 8))
            if how == "button":
                station.keying.on_button(True)
            await until(lambda: station.seen(events.Granted))
            await first.aclose()
            await until(lambda: station.seen(events.Reconnecting))
            lost = station.status()
            assert not (lost.keyed or lost.channel.members or lost.channel.talker)
            async with serve(port=5004):
                await until(lambda: len(station.seen(events.Joined)) == 2)
                await asyncio.sleep(10)
                assert len(room.air) and len(station.seen(events.Requested)) == 1
                assert not station.status().keyed
                station.keying.on_button(False)
                station.keying.on_button(True)
                await until(lambda: len(station.seen(events.Granted)) == 2, 1)


async def test_vox_sends_speech_whole_and_does_not_answer_our_own_speaker(room):
    async with (
        group("bob") as (server, bob),
        radio(server.address, mode="vox", agc=False) as station,
    ):
        room.say(Audio.join([silence(1), SPEECH]))
        sent = await heard(bob)
        assert intelligibility(SPEECH[:0.6], sent) > 0.9
        assert loud_seconds(sent) == pytest.approx(loud_seconds(SPEECH), abs=0.15)
        room.say(Audio.join([silence(0.1), SPEECH]))
        await bob.say(SPEECH)
        await asyncio.sleep(2)
        assert len(station.seen(events.Requested)) == 1


async def test_in_toggle_mode_a_button_click_toggles_and_losing_the_button_unkeys():
    async with group("bob") as (server, _), radio(server.address, mode="toggle") as station:
        station.keying.on_button(True)
        station.keying.on_button(False)
        await until(lambda: station.seen(events.Granted))
        station._on_button_device(False, "It is unplugged.")
        await until(lambda: station.seen(events.Released), 1)


async def test_a_named_device_may_come_later_only_with_wait(room):
    room.has_devices = False
    async with group("bob") as (server, _):
        with pytest.raises(ExceptionGroup) as failure:
            await Station([server.address], {"mic": "usb"}, print).run(print)
        assert failure.group_contains(AudioError)
        async with radio(server.address, mic="usb", wait=True) as station:
            station.keying.on_button(True)
            assert "no microphone" in station.seen(Failed)[0].message
            await asyncio.sleep(5)
            room.has_devices = True
            await asyncio.sleep(2)
            assert [e.working for e in station.seen(DeviceChanged)] == [False, False, True, True]
            assert room.rescans and station.status().can_talk and not station.status().keyed


async def test_the_first_channel_cuts_in_on_the_second(room):
    async with (
        group("ann") as (first, ann),
        group("bob") as (second, bob),
        radio(Channel(first.address, label="ops"), second.address) as station,
    ):
        long = asyncio.create_task(bob.say(tone(3, 500)))
        await asyncio.sleep(1)
        await ann.say(tone(1, 900))
        await long
        await asyncio.sleep(1)
        assert room.pitches() == [(500, 1), (900, 1), (500, 1)]
        assert [e.recording.channel for e in station.seen(Heard)] == ["ops", second.address]
        assert room.signals == ["end of burst"]


@contextlib.asynccontextmanager
async def far_radio(net, **options):
    """Yield Bob, a radio on a host of its own, and a function that puts it out of reach."""
    async with field(net) as place, contextlib.AsyncExitStack() as stack:
        bob, _ = await place.join("bob"), await place.join("ann")
        with net.host(place.hosts.setdefault("radio", "192.0.2.99")):
            station = await stack.enter_async_context(radio(place.server.address, **options))
        await asyncio.sleep(3)
        yield bob, station, lambda seconds: place.fade("radio", 0, seconds)


async def test_a_late_burst_waits_for_live_talk_and_gives_way_to_it(net, room):
    async with far_radio(net) as (bob, station, fade):
        fade(4)
        await bob.say(tone(3, 500))
        await until(lambda: station.status().playing)
        assert station.status().playing.late and station.status().history[0].late
        await asyncio.sleep(1.25)
        await bob.say(tone(1, 900))
        assert station.status().waiting == 1
        await asyncio.sleep(5)
    assert room.pitches() == [(500, 1), (900, 1), (500, 2.5)]
    assert [each.recording.late for each in station.seen(Heard)] == [True, False]


async def test_a_burst_that_is_behind_ends_before_the_next_begins(net, room):
    async with far_radio(net) as (bob, station, fade):
        asyncio.get_running_loop().call_later(0.5, fade, 1.5)
        await bob.say(tone(3, 500))
        assert station.status().playing.behind > 0.5
        await bob.say(tone(1, 900))
        await asyncio.sleep(4)
    (first, long), (second, short) = room.pitches()
    assert (first, second) == (500, 900) and long.expected > 2.1 and short.expected > 0.7
    times = [at for at, _ in room.played]
    assert max(np.searchsorted(times, np.add(times, 0.1)) - np.arange(len(times))) < 20


async def test_words_that_never_reached_the_server_sound_a_tone(net, room):
    async with far_radio(net) as (_, station, fade):
        station.keying.press()
        room.say(tone(2))
        await asyncio.sleep(1)
        fade(8)
        await asyncio.sleep(0.5)
        station.keying.release()
        await until(lambda: station.seen(events.Released))
    assert station.seen(events.Released)[0].undelivered > 0.4 and "undelivered" in room.signals


async def test_the_busy_line_is_up_from_before_the_first_word_until_after_the_last(
    room, monkeypatch
):
    changes = []

    class Line(contextlib.nullcontext):
        def set(self, is_up):
            changes.append((now(), is_up))

    monkeypatch.setattr(busy, "BusyLine", Line)
    async with group("bob") as (server, bob), radio(server.address, busy="gpio:0:1") as station:
        await bob.say(tone(1))
        await asyncio.sleep(1)
        station.keying.press()
        await asyncio.sleep(1)
    (up_at, up), (down_at, down) = changes
    assert up and not down and up_at < room.played[0][0] and down_at > room.played[-1][0] + 0.1


async def test_each_talker_has_a_volume_that_is_remembered(room, tmp_path):
    path = tmp_path / "state" / "volumes.json"
    async with group("ann", "bob") as (server, ann, bob):
        earlier = TalkerVolumes(path)
        earlier.set(bob.me, 25)
        earlier.save(bob.me)
        async with radio(server.address, talker_volumes=path):
            levels = []
            for talker in (ann, bob):
                room.played.clear()
                await talker.say(tone(1))
                levels.append(level(Audio.join(frame for _, frame in room.played)))
                await asyncio.sleep(1)
    assert levels[0] - levels[1] == pytest.approx(12, abs=1)
    assert loud_seconds(Audio.join(frame for _, frame in room.played), 100) > 0.9


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_talker_without_an_address_is_remembered_by_name(tmp_path, encoding):
    (tmp_path / "v.json").write_text('{"Zoë": 40,\r\n"sip:ann@x": 150}', encoding)
    volumes = TalkerVolumes(tmp_path / "v.json")
    volumes.load()
    assert volumes.of(Talker("sip:1a2b@pocclient.invalid", "Zoë")) == 40
    volumes.set(ann := Talker("sip:ann@x", "Zoë"), 100)
    volumes.save(ann)
    assert json.loads((tmp_path / "v.json").read_text()) == {"Zoë": 40}


@pytest.mark.parametrize("text", ["{", "[]", '{"a": 900}', '{"a": "x"}', '{"a": NaN}'])
def test_a_damaged_file_of_volumes_is_named_and_left_alone(tmp_path, text):
    (path := tmp_path / "v.json").write_text(text)
    with pytest.raises(AudioError, match=r"v\.json.*Mend or delete"):
        TalkerVolumes(path).save(Talker("sip:a@x"))
    assert path.read_text() == text


async def test_an_alert_to_two_channels_of_one_user_rings_once(room):
    bob = {"user": "bob", "password": "bob-secret"}
    async with (
        closed_server(),
        log_in(f"sip:ops@{HOST}", "ann") as ann,
        radio(f"sip:ops@{HOST}", f"sip:{HOST}", **bob) as station,
    ):
        for _ in range(2):
            await ann.alert("bob", text="Gate")
            await asyncio.sleep(0.5)
        assert len(station.seen(events.Alerted)) == room.signals.count("alert") == 2


async def test_the_status_says_whom_we_call_while_it_rings():
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "ann", answer="ask") as ann,
        radio(f"sip:{HOST}", user="bob", password="bob-secret") as station,
    ):
        dialling = asyncio.create_task(station.channel.dial(("ann",)))
        await until(lambda: ann.state is State.RINGING)
        assert station.status().channel.dialling == ("ann",)
        ann.accept()
        await dialling
        assert station.status().channel.dialling == ()
