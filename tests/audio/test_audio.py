"""Audio as people have it, in and out."""

import asyncio
import io
import os
import tracemalloc

import av
import numpy as np
import pytest
from aiortc.contrib.media import MediaPlayer, MediaRecorder
from aiortc.mediastreams import MediaStreamError

from pocclient import Audio, AudioError, InvalidArgument, events
from pocclient.audio.resample import to_frame
from pocclient.server import Policy
from tests.support.sessions import group, heard, next_event
from tests.support.sound import (
    SHORT,
    SHORT_FILE,
    frames,
    intelligibility,
    loud_seconds,
    pitch,
    tone,
)


def encode(path, codec, rate, layout="mono"):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=rate, layout=layout)
        container.mux(stream.encode(to_frame(SHORT.samples, SHORT.rate)))
        container.mux(stream.encode(None))
    return path


@pytest.mark.parametrize(
    ("suffix", "codec", "rate", "layout"),
    [
        ("wav", "pcm_u8", 8000, "mono"),
        ("wav", "pcm_s16le", 11025, "stereo"),
        ("wav", "pcm_s24le", 96000, "stereo"),
        ("wav", "pcm_f32le", 44100, "stereo"),
        ("wav", "pcm_s16le", 48000, "5.1"),
        ("wav", "pcm_mulaw", 8000, "mono"),
        ("flac", "flac", 88200, "stereo"),
        ("ogg", "libopus", 48000, "mono"),
        ("mp3", "mp3", 22050, "stereo"),
        ("m4a", "aac", 32000, "mono"),
    ],
)
async def test_every_kind_of_file_sounds_the_same(tmp_path, suffix, codec, rate, layout):
    path = encode(tmp_path / f"x.{suffix}", codec, rate, layout)
    async with group("a", "b") as (_, a, b):
        await a.say(path)
        recording = await heard(b)
    assert recording.duration == pytest.approx(SHORT.duration, abs=0.1)
    assert intelligibility(SHORT, recording) > 0.93
    if layout != "5.1":
        assert 0.6 < recording.samples.std() / SHORT.samples.std() < 1.1


@pytest.mark.parametrize(
    "name", ["a b.WAV", "http:x.wav", "-%d?é.mp3", "noextension", "\udcff.ogg"]
)
def test_the_content_counts_and_not_the_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_bytes(SHORT_FILE.read_bytes())
    assert np.array_equal(Audio.from_file(name).samples, SHORT.samples)


@pytest.mark.parametrize("size", [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x00\xf0\xff\x7f"])
def test_a_wav_from_a_pipe_with_no_length(tmp_path, size):
    SHORT.save(tmp_path / "x.wav")
    data = bytearray((tmp_path / "x.wav").read_bytes())
    data[4:8] = data[40:44] = size
    reading, writing = os.pipe()
    os.write(writing, data)
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert np.array_equal(Audio.from_file(pipe).samples, SHORT.samples)


async def test_what_holds_no_audio_is_refused_before_the_floor_is_asked_for(tmp_path):
    tone(0).save(tmp_path / "silent.wav")
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.mp3").write_text("Dear diary, " * 500)
    (tmp_path / "list.txt").write_text(f"ffconcat version 1.0\nfile {SHORT_FILE.name}\n")
    (tmp_path / SHORT_FILE.name).write_bytes(SHORT_FILE.read_bytes())
    names = ("silent.wav", "empty.wav", "text.mp3", "list.txt", "missing.wav", ".")
    async with group("a", "b") as (_, a, b):
        for source in (*(tmp_path / name for name in names), io.BytesIO(b"x"), tone(0), []):
            with pytest.raises(AudioError):
                await a.say(source)
        for source in (b"raw", np.zeros(9), [b"raw"], 5):
            with pytest.raises(InvalidArgument, match="Audio"):
                await a.say(source)
        with pytest.raises(TimeoutError):
            await next_event(b, events.Taken, timeout=1)
        assert a.stats.packets_sent == 0 and b.talker is None


@pytest.mark.parametrize("suffix", ["wav", "FLAC", "ogg", "mp3", "m4a"])
def test_saving(tmp_path, suffix):
    SHORT.save(tmp_path / f"x.{suffix}")
    assert intelligibility(SHORT, Audio.from_file(tmp_path / f"x.{suffix}")) > 0.95


@pytest.mark.parametrize("name", ["x.docx", "missing/x.wav", "missing/x.flac", "x.png"])
def test_saving_where_it_cannot_be_done(tmp_path, name):
    with pytest.raises(AudioError, match="Cannot write"):
        SHORT.save(tmp_path / name)


WAVE = tone(0.1).samples


@pytest.mark.parametrize(
    "audio",
    [
        Audio(WAVE / 32768, 16000),
        Audio((WAVE / 32768).astype("f4").reshape(1, -1), 16000),
        Audio(np.stack([WAVE, WAVE], axis=1), 16000),
        Audio(np.stack([WAVE, WAVE]), 16000),
        Audio(WAVE.astype("i4") << 16, 16000),
        Audio(WAVE.astype(">i2"), 16000),
        Audio.from_bytes(WAVE.repeat(2).tobytes(), 16000, channels=2),
        Audio.from_bytes((WAVE / 32768).astype("<f4").tobytes(), 16000, format="f32"),
        Audio.from_bytes(b"".join(b"\0" + s.tobytes() for s in WAVE), 16000, format="s24"),
    ],
)
def test_arrays_and_bytes(audio):
    assert np.array_equal(np.asarray(audio), WAVE) and bytes(audio) == WAVE.tobytes()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Audio(WAVE, 16),
        lambda: Audio([1, 2, 3], 8000),
        lambda: Audio(np.zeros((20, 20)), 8000),
        lambda: Audio(b"raw", 8000),
        lambda: Audio.from_bytes(b"odd", 8000),
        lambda: Audio.from_bytes(b"", 8000, format="mp3"),
    ],
)
def test_what_is_unclear_is_refused(make):
    with pytest.raises(InvalidArgument):
        make()


async def test_a_stream_may_change_its_rate():
    async def synthesiser():
        for rate in (22050, 48000, 8000):
            for piece in frames(tone(0.5, 500, rate), 0.137):
                yield piece

    async with group("a", "b") as (_, a, b):
        await a.say(synthesiser())
        recording = await heard(b)
    assert loud_seconds(recording) == pytest.approx(1.5, abs=0.01)
    assert pitch(recording) == pytest.approx(500, abs=2)


async def test_a_long_file_streams_in_constant_memory(tmp_path):
    tone(200, rate=48000).save(tmp_path / "long.wav")
    async with group("a", policy=Policy(max_talk=None, allow_alone=True), codec="pcmu") as (_, a):
        tracemalloc.start()
        try:
            assert await a.say(tmp_path / "long.wav") == pytest.approx(200, abs=0.03)
            # The file has 19 MB, of which the last 40 s are kept in case they must be said again.
            assert tracemalloc.get_traced_memory()[1] < 7_000_000
        finally:
            tracemalloc.stop()


@pytest.mark.loopback
async def test_aiortc_player_to_aiortc_recorder(tmp_path):
    async with group("a", "b") as (_, a, b):
        recorder = MediaRecorder(str(tmp_path / "heard.wav"))
        recorder.addTrack(track := b.track())
        await recorder.start()
        await a.say(MediaPlayer(str(SHORT_FILE)).audio)
        while track._talking or track._buffer:
            await asyncio.sleep(0.02)
        await recorder.stop()
        track.stop()
    recording = Audio.from_file(tmp_path / "heard.wav")
    assert np.median([intelligibility(part, recording) for part in frames(SHORT, 0.67)]) > 0.9


async def test_the_track_keeps_time_and_ends_with_the_session():
    async with group("a", "b") as (_, a, b):
        track = b.track()
        saying = asyncio.create_task(a.say(tone(0.5)))
        received = [await track.recv() for _ in range(50)]
        await saying
    assert [frame.pts for frame in received] == list(range(0, 48000, 960))
    sound = Audio(np.concatenate([frame.to_ndarray()[0] for frame in received]), 48000)
    assert loud_seconds(sound) == pytest.approx(0.5, abs=0.01)
    with pytest.raises(MediaStreamError):
        await track.recv()


@pytest.mark.parametrize("step", [-1, 2])
def test_samples_can_be_handed_to_a_c_library(step):
    view = np.arange(8, dtype=np.int16)[::step]
    samples = Audio(view, 8000).samples
    assert samples.flags.c_contiguous and list(samples) == list(view)
