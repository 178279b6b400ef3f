"""Files and pipes as other programs make them."""

import asyncio
import io
import os
import struct
import subprocess
import sys
import wave

import av
import numpy as np
import pytest

from pocclient import Audio, AudioError, InvalidArgument
from pocclient.audio.files import Reader
from pocclient.audio.raw import RawFormat
from tests.support.programs import need
from tests.support.sound import SHORT, SHORT_FILE, SPEECH, intelligibility, silence, tone


def saved(audio, format):
    audio.save(file := io.BytesIO(), format=format)
    return file.getvalue()


def chunks(data, size=333):
    return [data[at : at + size] for at in range(0, len(data), size)]


def convert(path, *options, source=SHORT_FILE):
    need("ffmpeg")
    subprocess.run(["ffmpeg", "-v", "error", "-nostdin", "-i", source, *options, path], check=True)
    return path


def assert_is(original, audio, least=0.93):
    assert audio.duration == pytest.approx(original.duration, abs=0.2)
    assert intelligibility(original, audio) > least


async def gathered(pieces):
    return Audio.join([piece async for piece in pieces])


@pytest.mark.parametrize("format", ["wav", "flac", "ogg", "mp3", "m4a", "aac", "mka", "aiff", "au"])
def test_a_binary_file_and_a_pipe_give_what_a_path_does(tmp_path, format):
    SHORT.save(path := tmp_path / "sound.dat", format=format)
    from_path = Audio.from_file(path)
    assert_is(SHORT, from_path)
    assert np.array_equal(Audio.from_file(saved(SHORT, format)), from_path)
    assert_is(SHORT, Audio.from_file(chunks(path.read_bytes())))


def test_a_long_m4a_with_its_index_last_comes_through_a_pipe():
    long = Audio.join([SPEECH] * 4)
    assert Audio.from_file(chunks(saved(long, "m4a"))).duration == pytest.approx(
        long.duration, abs=0.2
    )


def test_saving_takes_the_format_from_the_file_and_spoils_nothing(tmp_path):
    with open(tmp_path / "x.flac", "wb") as file:
        SHORT.save(file)
    with pytest.raises(AudioError, match="format 'png'"):
        SHORT.save(tmp_path / "x.flac", format="png")
    assert (tmp_path / "x.flac").read_bytes().startswith(b"fLaC")
    assert saved(SHORT, None).startswith(b"RIFF")
    assert_is(SHORT, Audio.from_file(saved(SHORT.resample(96000), ".MP3")))
    with pytest.raises(InvalidArgument, match="wb"):
        SHORT.save(io.StringIO())


def test_slicing_is_by_seconds():
    audio = Audio(np.arange(8000, dtype=np.int16), 8000)
    assert list(audio[0.25:0.5].samples) == list(range(2000, 4000))
    assert [len(part) for part in (audio[:9], audio[-0.25:], audio[2:], audio[-9:0.5])] == [
        8000,
        2000,
        0,
        4000,
    ]
    assert bytes(audio[: 1 / 3]) + bytes(audio[1 / 3 :]) == bytes(audio)
    for index in (3, slice(0, 1, 2)):
        with pytest.raises(TypeError, match="seconds"):
            audio[index]


@pytest.mark.parametrize("format", ["flac", "ogg", "mp3", "m4a", "mka"])
def test_a_tag_that_is_not_utf8_does_not_matter(tmp_path, format):
    path = convert(tmp_path / f"x.{format}", "-metadata", b"title=Caf\xe9 \xff\xfe")
    assert b"Caf" in path.read_bytes()
    assert_is(SHORT, Audio.from_file(path))


def test_a_tag_before_a_flac_or_within_a_wav_does_not_matter():
    tag = b"ID3\3\0\0\0\0\x40\0" + bytes(8192)
    assert np.array_equal(Audio.from_file(chunks(tag + SHORT_FILE.read_bytes())), SHORT)
    assert np.array_equal(Audio.from_file(tag + SHORT_FILE.read_bytes()), SHORT)
    wav, info = saved(SHORT, "wav"), b"LIST\x0f\0\0\0INFOINAM\3\0\0\0\xe9\xe9\0\0"
    assert np.array_equal(Audio.from_file(wav[:36] + info + wav[36:] + info), SHORT)


@pytest.mark.parametrize("format", ["mp3", "wav", "ogg", "aac"])
@pytest.mark.parametrize("piped", [False, True])
def test_files_joined_end_to_end_are_all_there(format, piped, caplog):
    data = saved(SPEECH.resample(44100), format) + saved(SHORT.resample(16000), format)
    audio = Audio.from_file(chunks(data) if piped else data)
    assert audio.duration == pytest.approx(SPEECH.duration + SHORT.duration, abs=0.3)
    assert intelligibility(SHORT, audio) > 0.9 and not caplog.records


@pytest.mark.parametrize("format", ["flac", "mp3", "m4a", "aac", "ogg"])
def test_damage_costs_only_its_packets(format, caplog):
    data = bytearray(saved(SPEECH, format))
    middle = len(data) // 2
    data[middle : middle + 600] = np.random.default_rng(1).bytes(600)
    audio = Audio.from_file(data)
    assert audio.duration > SPEECH.duration - (
        1.1 if format == "ogg" else 0.5
    )  # Its pages are long.
    assert min(intelligibility(part, audio) for part in (SPEECH[:1.2], SPEECH[-1.2:])) > 0.9
    assert len(caplog.records) == 1 and "damaged at" in caplog.text


@pytest.mark.parametrize("format", ["wav", "flac", "mp3", "ogg", "aac"])
def test_a_cut_file_gives_what_there_is(format):
    data = saved(SPEECH, format)
    audio = Audio.from_file(data[: len(data) * 3 // 4 + 1])
    assert intelligibility(SPEECH[:2], audio) > 0.9


def test_a_cut_m4a_is_refused_with_the_cause():
    with pytest.raises(AudioError, match="index"):
        Audio.from_file(saved(SPEECH, "m4a")[:9000])


@pytest.mark.parametrize("suffix", ["amr", "3gp"])
def test_the_pauses_of_an_amr_file_keep_their_length(tmp_path, suffix, caplog):
    need("sox")
    spoken = Audio.join([SHORT, silence(1), SHORT])
    spoken.save(tmp_path / "x.wav")
    path = tmp_path / "x.amr"
    subprocess.run(["sox", tmp_path / "x.wav", "-r8000", "-tamr-nb", "-C7", path], check=True)
    assert b"\x7c" * 7 in path.read_bytes()
    if suffix == "3gp":
        path = convert(tmp_path / "x.3gp", "-c", "copy", source=path)
    assert_is(spoken, Audio.from_file(path), 0.8)
    assert not caplog.records


@pytest.mark.parametrize(("channels", "codec"), [(2, None), (16, None), (8, "flac"), (12, "w64")])
def test_one_live_channel_among_many_keeps_its_level(tmp_path, channels, codec):
    frames = np.zeros((len(SHORT), channels), np.int16)
    frames[:, -1] = SHORT.samples
    with wave.open(str(path := tmp_path / "x.wav"), "wb") as file:
        file.setparams((channels, 2, SHORT.rate, 0, "NONE", ""))
        file.writeframes(frames.tobytes())
    audio = Audio.from_file(convert(tmp_path / f"x.{codec}", source=path) if codec else path)
    assert_is(SHORT, audio)
    assert audio.samples.std() == pytest.approx(SHORT.samples.std(), rel=0.05)


@pytest.mark.parametrize(
    ("name", "format", "rate"),
    [
        ("x.ul", "mulaw", 8000),
        ("X.ULAW", "mulaw", 8000),
        ("x.alaw", "alaw", 8000),
        ("x.sln", "s16le", 8000),
        ("x.sln16", "s16le", 16000),
        ("x.g722", "g722", 16000),
        ("x.gsm", "gsm", 8000),
        ("really-a-wav.ul", "wav", 22050),
    ],
)
def test_telephony_files_have_their_usual_rate(tmp_path, name, format, rate):
    audio = Audio.from_file(convert(tmp_path / name, "-f", format, "-ar", str(rate)))
    assert audio.rate == rate
    assert_is(SHORT, audio, 0.8)


@pytest.mark.parametrize("name", ["x.raw", "x.pcm", "x.sw", "x.vox", "x.wav", "x.mp3", None])
def test_samples_of_an_unknown_rate_are_refused_with_the_remedy(tmp_path, name):
    source = chunks(bytes(SPEECH))
    if name:
        (source := tmp_path / name).write_bytes(bytes(SPEECH))
    with pytest.raises(AudioError, match="--raw"):
        Audio.from_file(source)


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("wav", ""),
        ("wav", "-c:a pcm_s24le -ac 2"),
        ("wav", "-c:a pcm_mulaw -ar 8000"),
        ("au", "-ar 8000"),
        ("mp3", "-b:a 64k"),
        ("mp3", "-b:a 64k -id3v2_version 0 -write_xing 0"),
        ("adts", ""),
        ("ogg", "-c:a libopus -page_duration 20000"),
        ("webm", "-live 1 -cluster_time_limit 20"),
    ],
)
def test_a_live_pipe_gives_sound_before_300_ms_of_it_have_come(tmp_path, format, options):
    SPEECH.save(tmp_path / "x.wav")
    path = convert(tmp_path / "x", "-f", format, *options.split(), source=tmp_path / "x.wav")
    with av.open(path) as container:
        # Where the packet that starts at 300 ms lies. A packet of PCM may hold much more.
        is_pcm = container.streams.audio[0].codec_context.name.startswith("pcm")
        later = (p.pos for p in container.demux() if p.pos and p.pts * p.time_base >= 0.3)
        limit = path.stat().st_size * 0.3 / SPEECH.duration if is_pcm else next(later)
    pipe = iter(parts := chunks(path.read_bytes(), 16))
    with Reader(pipe) as reader:
        assert len(reader.read())
        assert 16 * (len(parts) - len(list(pipe))) <= limit


def test_a_buffered_pipe_is_not_waited_for():
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe, open(writing, "wb", buffering=0) as writer:
        writer.write(saved(tone(9), "wav")[:364])
        with Reader(pipe) as reader:
            assert len(reader.read()) == 160


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((name, name) for name in ("u8", "s8", "alaw")),
        *((name, f"{name}le") for name in ("s16", "s24", "s32", "f32", "f64")),
        ("ulaw", "mulaw"),
    ],
)
async def test_raw_formats_agree_with_ffmpeg(tmp_path, ours, theirs):
    raw = RawFormat(f"{ours}:{SHORT.rate}:2")
    path = convert(tmp_path / "x", "-f", theirs, "-af", "pan=stereo|c0=c0|c1=c0")

    async def engine():
        for chunk in chunks(path.read_bytes()):
            yield chunk

    audio = await gathered(raw.decode(engine()))
    assert np.abs(audio.samples.astype(int) - SHORT.samples).max() <= (
        520 if "8" in ours or "law" in ours else 0
    )
    again = b"".join([data async for data in raw.encode(raw.decode(path))])
    assert np.array_equal(await gathered(raw.decode(again)), audio)


@pytest.mark.parametrize(
    "spec", ["", "s16", "16000", "s17:8000", "s16:16", "s16:8000:0", "s16be:8000"]
)
def test_a_bad_raw_format_is_refused(spec):
    with pytest.raises(InvalidArgument):
        RawFormat(spec)


@pytest.mark.loopback
async def test_a_programs_output_is_a_source():
    script = f"import sys; sys.stdout.buffer.write(open({str(SHORT_FILE)!r}, 'rb').read())"
    process = await asyncio.create_subprocess_exec(sys.executable, "-c", script, stdout=-1)
    assert np.array_equal(await gathered(Audio.stream(process.stdout)), SHORT)
    await process.wait()


@pytest.mark.loopback
@pytest.mark.parametrize("format", ["wav", "mp3"])
async def test_the_error_of_a_byte_stream_is_the_callers_own(format):
    async def download():
        yield saved(SPEECH, format)[:9000]
        raise ConnectionResetError(104, "reset")

    with pytest.raises(ConnectionResetError):
        await gathered(Audio.stream(download()))


def test_a_header_of_nonsense_is_an_audio_error():
    wav = saved(SHORT, "wav")
    for rate, channels in ((0, 1), (2**31, 1), (8000, 0), (8000, 999)):
        with pytest.raises(AudioError):
            Audio.from_file(wav[:22] + struct.pack("<HI", channels, rate) + wav[28:])


def test_a_big_endian_wav_is_refused_rather_than_said_as_noise(tmp_path):
    (tmp_path / "old.wav").write_bytes(b"RIFX\0\0\0\x24WAVEfmt " + bytes(100))
    with pytest.raises(AudioError, match="big-endian"):
        Audio.from_file(tmp_path / "old.wav")
