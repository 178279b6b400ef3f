"""The blocking facade, on real threads."""

import contextlib
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import pocclient
from pocclient import Audio, State, events, sync
from pocclient.server import serve
from tests.support.processes import threaded
from tests.support.programs import wait_for
from tests.support.sound import frames, loud_seconds, tone


@pytest.fixture
def pair():
    with (
        threaded(serve(port=0)) as (server, _),
        sync.connect(server.address, name="a") as a,
        sync.connect(server.address, name="b") as b,
    ):
        yield server, a, b


def test_say_talk_and_listen(pair):
    _, a, b = pair
    assert a.say(tone(0.2)) == pytest.approx(0.22)
    with a.talk(priority="high") as floor:
        floor.write(tone(0.2))
        assert a.state is State.HAS_PERMISSION
    bursts = b.bursts(timeout=5)
    first, second = next(bursts), next(bursts)
    assert first.talker == a.me and loud_seconds(Audio.join(first)) == pytest.approx(0.2, abs=0.01)
    assert second.audio().duration == pytest.approx(0.22)
    with pytest.raises(TimeoutError):
        next(b.bursts(timeout=0.01))


def test_a_button_from_other_threads(pair):
    _, a, b = pair
    with ThreadPoolExecutor(3) as threads:
        assert isinstance(threads.submit(a.press).result().result(5), events.Granted)
        for frame in frames(tone(0.3)):
            threads.submit(a.feed, frame).result()
        threads.submit(a.release).result().result(5)
    assert loud_seconds(next(b.bursts(timeout=5)).audio()) == pytest.approx(0.3, abs=0.01)


def test_an_interrupt_releases(pair):
    server, a, _ = pair
    with pytest.raises(KeyboardInterrupt), a.talk():
        raise KeyboardInterrupt
    wait_for(lambda: server.talker is None)
    assert a.say(tone(0.02)) > 0


def test_closing_ends_readers_and_leaves_no_thread():
    with threaded(serve(port=0)) as (server, _), ThreadPoolExecutor(1) as reader:
        reader.submit(int).result()
        before = threading.active_count()
        with sync.connect(server.address) as session:
            reading = reader.submit(list, session.events())
            with pytest.raises(pocclient.FloorDenied):
                session.say(tone(0.1))
        assert reading.result(5)[0] == events.Joined()
        assert threading.active_count() == before and session.state is State.CLOSED
        session.feed(tone(0.1))
        assert session.release().done() and isinstance(session.press().result(), events.Cancelled)
        with pytest.raises(pocclient.NotConnected):
            session.say(tone(0.1))


def test_it_has_what_the_async_classes_have():
    def public(kind):
        return {name for name, _ in inspect.getmembers(kind) if not name.startswith("_")}

    assert public(pocclient.Session) - public(sync.Session) == {"track"}
    assert public(pocclient.Burst) | {"started"} == public(sync.Burst)
    assert public(pocclient.Floor) == public(sync.Floor)


def test_polling_loses_nothing_and_the_rest_can_be_read_after_closing():
    with threaded(serve(port=0)) as (server, _):
        with sync.connect(server.address) as session:
            seen, reader = [], session.events(timeout=0)
            for _ in range(100):
                outcome = session.press()
                while not outcome.done():
                    with contextlib.suppress(TimeoutError):
                        seen.append(next(reader))
        assert sum(isinstance(event, events.Denied) for event in [*seen, *reader]) == 100
