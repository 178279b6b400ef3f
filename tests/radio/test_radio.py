"""The radio from other threads and loops, on real sockets."""

import threading

import pytest

from pocclient import (
    AuthenticationError,
    InvalidArgument,
    NetworkError,
    NotConnected,
    State,
    events,
    sip,
    sync,
)
from pocclient.radio import Channel, Failed, Heard, Radio, threads
from pocclient.server import serve
from tests.support.processes import threaded
from tests.support.programs import free_port, wait_for
from tests.support.sound import SHORT_FILE, tone

QUIET = {"mic": "none", "speaker": "none"}


@pytest.fixture
def bob():
    with threaded(serve(port=0)) as (server, _), sync.connect(server.address, name="Bob") as bob:
        bob.address = server.address
        yield bob


def until(radio, kind):
    return next(event for event in radio.events(timeout=20) if isinstance(event, kind))


def test_a_blocking_program_talks_hears_and_records(bob, tmp_path):
    with Radio(bob.address, name="Gate", mic=SHORT_FILE, speaker="none", record=tmp_path) as radio:
        threading.Thread(target=radio.press).start()
        until(radio, events.Granted)
        burst = next(bob.bursts(timeout=20))
        assert burst.talker.name == "Gate" and radio.status.keyed
        radio.release().result(20)
        bob.say(tone(0.2))
        assert until(radio, Heard).recording.file.parent == tmp_path
        assert radio.status.history[0].talker.name == "Bob"
    assert list(radio.events())[-1] == events.Closed(None)
    assert radio.status.channel.state is State.CLOSED
    assert radio.press().result() == events.Cancelled(events.CancelCause.NOT_CONNECTED)
    assert isinstance(radio.say(tone(1)).exception(), NotConnected)
    wait_for(lambda: "pocclient-radio" not in [thread.name for thread in threading.enumerate()])


@pytest.mark.loopback
async def test_it_goes_on_while_the_application_blocks_its_loop(bob):
    async with Radio(bob.address, **QUIET) as radio:
        saying = radio.say(tone(0.3))
        # Both of these block this loop from start to end.
        assert next(bob.bursts(timeout=20)).audio().duration >= 0.3
        bob.say(tone(0.3))
        assert await saying == pytest.approx(0.3, abs=0.05)
        async for event in radio.events(timeout=20):
            if isinstance(event, Heard):
                break
    assert event.recording.duration >= 0.3 and event.recording.loss == 0


def test_a_failed_request_raises_for_who_waits_and_is_an_event_for_who_does_not(bob):
    with Radio(bob.address, **QUIET) as radio:
        with pytest.raises(InvalidArgument, match="sip:"):
            radio.hang_up().result(20)
        assert "sip:" in until(radio, Failed).message


def test_leaving_releases_the_floor_even_after_an_error(bob):
    with pytest.raises(ZeroDivisionError), Radio(bob.address, **QUIET) as radio:
        radio.press().result(20)
        raise ZeroDivisionError
    assert events.Released() in list(radio.events())


def test_a_radio_that_cannot_join_says_why_and_one_that_waits_can_be_closed():
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(NetworkError), Radio(address, wait=0.1, **QUIET):
        pass
    radio = Radio(address, wait=True, **QUIET)
    opening = radio.open()
    assert isinstance(radio.press().exception(20), NotConnected)
    radio.close().result(20)
    assert isinstance(opening.exception(), NotConnected) and not radio.status.keyed


def test_passwords_alerts_and_do_not_disturb(tmp_path):
    users = {name: sip.User("sécret") for name in ("ann", "bob")}
    (tmp_path / "password").write_text("sécret\r\n", "utf-16")
    with threaded(sip.serve(port=0, directory=sip.Directory(users=users))) as (server, _):
        home = f"sip:{server.address}"
        with pytest.raises(AuthenticationError), Radio(home, user="ann", **QUIET):
            pass
        with (
            Radio(home, user="ann", ask_password=lambda _: "sécret", **QUIET) as ann,
            Radio(home, user="bob", password_file=tmp_path / "password", **QUIET) as bob,
        ):
            ann.alert("bob", text="Call me").result(20)
            assert until(bob, events.Alerted).text == "Call me"
            bob.do_not_disturb, bob.answer = True, "ask"
            assert (bob.do_not_disturb, bob.answer) == (True, "ask")
            assert ann.dial("bob").exception(20).status in (480, 486)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"colour": 1}, "no option 'colour'"),
        ({"mode": "push"}, "hold, toggle or vox"),
        ({"volume": 300}, "from 0 to 200"),
        ({"vox_hang": float("nan")}, "vox_hang"),
        ({"speaker": 3}, "speaker must be text"),
        ({"button": "foot"}, "evdev:DEVICE:KEY"),
        ({"priority": "top"}, "normal, high or preemptive"),
    ],
)
def test_a_wrong_option_is_named_at_once(options, complaint):
    with pytest.raises(InvalidArgument, match=complaint):
        Radio("127.0.0.1:9", **options)


def test_a_channel_takes_no_sound_options():
    with pytest.raises(InvalidArgument, match="no option 'mic'"):
        Channel("127.0.0.1:9", mic="usb")


async def test_a_reader_loses_nothing_by_a_time_out_and_is_told_what_it_missed():
    log = threads.EventLog()
    reader = threads.Reader(log, lambda labelled: labelled[1], 0)
    with pytest.raises(TimeoutError):
        next(reader)
    with pytest.raises(TimeoutError):
        await anext(reader)
    for number in range(threads.MAX_EVENTS + 3):
        log.put(None, Failed(str(number)))
    assert (next(reader), await anext(reader)) == (events.Overflow("events", 3), Failed("3"))
    log.close(NetworkError("gone"))
    with pytest.raises(NetworkError):
        list(reader)
