"""What is played to a visitor, and when."""

import asyncio
import contextlib

import pytest

from pocclient import Audio
from pocclient.web import playback, view

from ..support.sessions import group, now
from ..support.sound import loud_seconds, pitch, tone


class Ear:
    def __init__(self):
        self.frames, self.times = [], []

    def play(self, frame):
        self.frames.append(frame)
        self.times.append(now())

    def rest(self):
        pass


@contextlib.asynccontextmanager
async def playing(session):
    player = playback.Playback(session, lambda: None)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(job) for job in (player.play_bursts(), player.play_replays())]
        yield player
        for task in tasks:
            task.cancel()


async def test_a_burst_heard_with_no_page_is_replayed_whole_and_in_real_time():
    async with group("ann", "bob") as (_, ann, bob), playing(ann) as player:
        await bob.say(tone(2))
        await asyncio.sleep(1)
        player.earpiece = ear = Ear()
        player.replay(1)
        await asyncio.sleep(3)
        assert loud_seconds(Audio.join(ear.frames)) == pytest.approx(2, abs=0.02)
        assert ear.times[-1] - ear.times[0] == pytest.approx(2, abs=0.1)
        assert player.replaying is None


async def test_live_speech_ends_a_replay():
    async with group("ann", "bob") as (_, ann, bob), playing(ann) as player:
        await bob.say(tone(5, 500))
        await asyncio.sleep(1)
        player.earpiece = ear = Ear()
        player.replay(1)
        await asyncio.sleep(0.5)
        await bob.say(tone(1, 2000))
        await asyncio.sleep(5)
        assert loud_seconds(Audio.join(ear.frames)) == pytest.approx(1.6, abs=0.1)
        assert pitch(Audio.join(ear.frames[-40:])) == pytest.approx(2000, abs=10)


async def test_recent_bursts_are_bounded_in_number_and_length(monkeypatch):
    monkeypatch.setattr(playback, "MAX_RECENT_SECONDS", 5)
    async with group("ann", "bob") as (_, ann, bob), playing(ann) as player:
        for _ in range(playback.MAX_RECENT + 2):
            await bob.say(tone(0.1))
        await asyncio.sleep(1)
        assert [each.number for each in player.recent] == list(range(3, playback.MAX_RECENT + 3))
        await bob.say(tone(6))
        await asyncio.sleep(1)
        assert len(player.recent) == 1


async def test_a_burst_said_during_an_outage_is_played_and_marked_late(net):
    async with group("ann", "bob", "cat") as (_, ann, bob, _), playing(ann) as player:
        player.earpiece = ear = Ear()
        await asyncio.sleep(1)
        net.partition(ann)
        await bob.say(tone(2))
        await asyncio.sleep(3)
        net.heal()
        await asyncio.sleep(15)
        assert loud_seconds(Audio.join(ear.frames)) == pytest.approx(2, abs=0.02)
        assert [(b["talker"], b["late"]) for b in view.of_playback(player)["recent"]] == [
            ("bob", True)
        ]
