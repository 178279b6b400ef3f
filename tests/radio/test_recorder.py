"""Recordings: their index, their limits, and what a kill leaves."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest

from pocclient import Audio, InvalidArgument
from pocclient.radio import Recorder
from tests.support.sessions import group
from tests.support.sound import tone


def index(folder):
    return [json.loads(line) for line in (folder / "index.jsonl").read_bytes().splitlines()]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def add_old(folder, name, days, size=1000):
    """A recording as the first release listed them."""
    (folder / name).write_bytes(bytes(size))
    time = (datetime.now(UTC) - timedelta(days)).isoformat(timespec="milliseconds")
    with (folder / "index.jsonl").open("a") as file:
        print(json.dumps({"file": name, "time": time, "duration": 1.0}), file=file)


async def record(recorder, *lengths):
    async with group("a", "b") as (_, a, b):
        bursts, made = b.bursts(), []
        for seconds in lengths:
            await a.say(tone(seconds))
            made.append(await recorder.record(await anext(bursts), "ops"))
    return made


async def test_short_bursts_leave_nothing(tmp_path):
    short, long = await record(Recorder(tmp_path, min_length=0.5), 0.3, 1)
    assert short.file is None and short.duration == pytest.approx(0.3, abs=0.03)
    assert names(tmp_path) == [long.file.name, "index.jsonl"]
    assert index(tmp_path) == [long.to_json() | {"file": long.file.name}]
    assert (long.late, long.repaired, long.talker.name) == (False, 0, "a")


async def test_an_unfinished_recording_is_indexed_once_and_only_when_its_writer_is_gone(tmp_path):
    async with group("a", "b") as (_, a, b):
        saying = asyncio.create_task(a.say(tone(3)))
        writing = asyncio.create_task(Recorder(tmp_path).record(await anext(b.bursts()), "ops"))
        await asyncio.sleep(1.1)
        Recorder(tmp_path)
        assert index(tmp_path) == []
        writing.cancel()
        await saying
    (note,) = tmp_path.glob("*.unfinished")
    left = note.read_bytes()
    Recorder(tmp_path)
    note.write_bytes(left)  # As if killed between the line and the removal of the note.
    Recorder(tmp_path)
    (entry,) = index(tmp_path)
    assert names(tmp_path) == [entry["file"], "index.jsonl"]
    assert (entry["talker"]["name"], entry["channel"], entry["cut"]) == ("a", "ops", True)
    assert entry["duration"] == round(Audio.from_file(tmp_path / entry["file"]).duration, 3) > 0.9


def test_only_old_files_that_the_index_lists_are_deleted(tmp_path, caplog):
    (folder := tmp_path / "calls").mkdir()
    for name, days in (("old.wav", 31), ("new.wav", 29), ("../out.wav", 99), ("notes.txt", 99)):
        add_old(folder, name, days)
    add_old(folder, str(tmp_path / "absolute.wav"), 99)
    (folder / "20200101T000000.000Z-theirs.wav").touch()
    with (folder / "index.jsonl").open("ab") as file:
        file.write(b'[]\n\xff\n{"file": "new.wav"}\n{"file": 3, "time": 4}\n{"file": "cut')
    before = (folder / "index.jsonl").read_bytes().splitlines()
    Recorder(folder, keep="30d")
    assert names(tmp_path) == ["absolute.wav", "calls", "out.wav"]
    assert names(folder) == [
        "20200101T000000.000Z-theirs.wav",
        "index.jsonl",
        "new.wav",
        "notes.txt",
    ]
    assert (folder / "index.jsonl").read_bytes().splitlines() == before[1:]
    assert "8 lines of" in caplog.text


def test_an_index_that_an_editor_saved_is_still_read(tmp_path):
    add_old(tmp_path, "old.wav", 2)
    path = tmp_path / "index.jsonl"
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    Recorder(tmp_path, keep="1d")
    assert names(tmp_path) == ["index.jsonl"]


async def test_a_size_takes_the_oldest_but_never_the_newest(tmp_path):
    add_old(tmp_path, "newer.wav", 9000, 40_000)
    add_old(tmp_path, "older.wav", 9001, 40_000)
    recorder = Recorder(tmp_path, keep="100 kB")
    (first,) = await record(recorder, 0.3)
    assert [entry["file"] for entry in index(tmp_path)] == ["newer.wav", first.file.name]
    (huge,) = await record(recorder, 2)
    assert names(tmp_path) == [huge.file.name, "index.jsonl"]


@pytest.mark.loopback
async def test_recordings_expire_while_nobody_talks(tmp_path):
    recorder = Recorder(tmp_path, keep="1s")
    add_old(tmp_path, "old.wav", 1)
    expiring = asyncio.create_task(recorder.expire())
    while (tmp_path / "old.wav").exists():
        await asyncio.sleep(0.05)
    expiring.cancel()


@pytest.mark.parametrize("keep", ["", "30", "3m", "0d", "-1d", "1d,2d", "2 bananas"])
def test_an_unclear_limit_is_refused(tmp_path, keep):
    with pytest.raises(InvalidArgument, match="30d"):
        Recorder(tmp_path, keep=keep)
