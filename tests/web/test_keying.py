"""The button's messages and the sound arrive apart, in either order, or stop arriving."""

import asyncio
import contextlib

import numpy as np
import pytest

from pocclient import Audio, State, events
from pocclient.radio import VoiceProcessor
from pocclient.server import Policy
from pocclient.web.keying import Keying

from ..support.sessions import events_so_far, group, heard, next_event, now
from ..support.sound import SHORT, frames, loud_seconds, pitch, silence, tone

WORDS = Audio.join([tone(0.2, 500), tone(1.6, 1000), tone(0.2, 2000)])


class Page:
    """Does what talk.js does, with a delay for its messages and another for its sound."""

    def __init__(self, session, agc):
        self.ended = []
        self.keying = Keying(session, VoiceProcessor(agc=agc), self.ended.append)
        self.message_delay = self.sound_delay = 0
        self._session, self._presses = session, 0

    async def follow(self):
        async for event in self._session.events():
            self.keying.observe(event)

    def send(self, message, *values):
        asyncio.get_running_loop().call_later(self.message_delay, message, *values)

    async def sound(self, audio, *, holding=False):
        for number, frame in enumerate(frames(audio)):
            await asyncio.sleep(frame.duration)
            asyncio.get_running_loop().call_later(self.sound_delay, self.keying.hear, frame)
            if holding and number % 10 == 0:
                self.send(self.keying.hold)

    def press(self):
        self._presses += 1
        self.send(self.keying.press, self._presses, now())

    async def talk(self, audio, rest=1.0):
        self.press()
        await self.sound(audio, holding=True)
        self.send(self.keying.release, now())
        await self.sound(silence(rest))


@contextlib.asynccontextmanager
async def page_and_listener(agc=False, **policy):
    async with (
        group("ann", "bob", policy=Policy(**policy)) as (server, ann, bob),
        asyncio.TaskGroup() as tasks,
    ):
        page = Page(ann, agc)
        following = tasks.create_task(page.follow())
        yield page, bob, server
        following.cancel()


@pytest.mark.parametrize(
    ("message_delay", "sound_delay"), [(0, 0), (0.02, 0.15), (0, 0.6), (0.3, 0.1), (0.9, 0)]
)
async def test_first_and_last_words_arrive(message_delay, sound_delay):
    async with page_and_listener() as (page, bob, _):
        page.message_delay, page.sound_delay = message_delay, sound_delay
        await page.sound(silence(0.5))
        await page.talk(WORDS)
        assert loud_seconds(await heard(bob)) == pytest.approx(2, abs=0.02)


async def test_the_floor_is_free_as_soon_as_the_last_word_is_in():
    async with page_and_listener() as (page, _, server):
        page.sound_delay = 0.1
        await page.talk(WORDS, rest=0.3)
        assert server.talker is None


async def test_a_pause_of_pure_silence_is_not_taken_for_the_end():
    async with page_and_listener() as (page, bob, _):
        page.sound_delay = 0.5
        await page.talk(Audio.join([tone(1), silence(0.3), tone(0.1)]))
        assert loud_seconds(await heard(bob)) == pytest.approx(1.1, abs=0.02)


@pytest.mark.parametrize("rest", [0.06, 0.16, 0.2, 0.22, 0.24, 0.26, 0.3, 0.5])
async def test_a_second_press_at_any_moment_loses_nothing(rest):
    async with page_and_listener() as (page, bob, _):
        page.sound_delay = 0.15
        await page.talk(tone(1), rest)
        await page.talk(tone(1), 2)
        await bob.close()
        said = [loud_seconds(await burst.audio()) async for burst in bob.bursts()]
        assert sum(said) == pytest.approx(2, abs=0.03)


async def test_a_second_press_with_no_silence_before_it_is_heard():
    async with page_and_listener() as (page, bob, _):
        await bob.press()
        await page.talk(tone(0.5), rest=0)
        await bob.release()
        await page.talk(tone(1))
        assert loud_seconds(await heard(bob)) == pytest.approx(1, abs=0.02)


async def test_one_second_without_word_releases_though_sound_goes_on():
    async with page_and_listener() as (page, bob, server):
        page.press()
        await page.sound(tone(0.9))
        assert server.talker is not None
        await page.sound(tone(0.3))
        assert server.talker is None
        assert page.ended == [1]
        await page.sound(tone(2), holding=True)
        assert server.talker is None
        assert loud_seconds(await heard(bob)) < 1.05


async def test_a_release_does_not_wait_long_for_sound_that_never_comes():
    async with page_and_listener() as (page, _, server):
        page.press()
        await page.sound(tone(0.5), holding=True)
        page.keying.release(now() + 3600)
        await page.sound(tone(0.9), holding=True)
        assert server.talker is None


async def test_sound_without_a_press_is_never_sent():
    async with page_and_listener() as (page, bob, _):
        await page.sound(tone(2, 3000), holding=True)
        await page.sound(silence(1.1))
        await page.talk(tone(0.5, 500))
        audio = await heard(bob)
        assert loud_seconds(audio) == pytest.approx(0.5, abs=0.02)
        assert pitch(audio) == pytest.approx(500, abs=10)


async def test_words_from_a_refused_turn_do_not_open_the_next():
    async with page_and_listener(queuing=False) as (page, bob, _):
        page.sound_delay = 0.15
        await bob.press()
        page.press()
        await page.sound(tone(0.1, 3000))
        assert page.ended == [1]
        await bob.release()
        await page.sound(silence(0.3))
        await page.talk(tone(0.5, 500))
        assert loud_seconds(await heard(bob)) == pytest.approx(0.5, abs=0.02)


async def test_a_revoked_turn_is_not_resumed_while_the_button_is_held():
    async with page_and_listener() as (page, bob, server):
        page.press()
        await page.sound(tone(0.5), holding=True)
        server.revoke()
        await page.sound(tone(8), holding=True)
        assert page.ended == [1]
        assert sum(isinstance(e, events.Taken) for e in await events_so_far(bob)) == 1


async def test_letting_go_in_the_queue_leaves_it_at_once():
    async with page_and_listener() as (page, bob, server):
        await bob.press()
        await page.talk(silence(0.5), rest=0.04)
        assert server.queue == []
        assert bob.state is State.HAS_PERMISSION
        await bob.release()
        await next_event(bob, events.Idle)


async def test_each_turn_has_its_loudness_judged_afresh():
    async def arrives_at(decibels):
        wave = SHORT.samples * (10 ** (decibels / 20) / SHORT.samples.std())
        await page.talk(Audio(wave.clip(-1, 1), SHORT.rate))
        return 20 * np.log10((await heard(bob)).samples.std())

    async with page_and_listener(agc=True) as (page, bob, _):
        assert await arrives_at(-46) == pytest.approx(await arrives_at(-16), abs=3)
