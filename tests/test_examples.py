import asyncio
import contextlib
import importlib.util
import subprocess
import sys

import pytest

from examples import announcer, auto_answer, bridge, dispatcher, own_signalling, parrot, recorder
from pocclient import Audio, CallRejected, FloorRevoked, RevokeReason, events, sip
from pocclient.server import Policy

from .support.processes import small_group
from .support.programs import need, running, unavailable, wait_for
from .support.sessions import group, heard, join, next_event, now, uri
from .support.sound import SHORT, SHORT_FILE, intelligibility, loud_seconds, pitch, silence, tone


@contextlib.asynccontextmanager
async def bot(main):
    task = asyncio.create_task(main)
    await asyncio.sleep(0.1)
    yield
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


async def test_parrot():
    async with group("a") as (server, a), bot(parrot.main(server.address)):
        await a.say(SHORT)
        assert intelligibility(SHORT, await heard(a)) > 0.9


async def test_the_announcer_respects_the_queue_and_retry_after(capsys):
    policy = Policy(max_talk=1.5)
    async with group("a", "b", policy=policy) as (server, a, _):
        await a.press()
        async with bot(announcer.main(server.address, SHORT_FILE, "3")):
            assert [member.name for member in server.queue] == ["Announcer"]
            a.release()
            await anext(a.bursts())
            began = now()
            await anext(a.bursts())
            wait = policy.max_talk + policy.announced_retry_after
            assert now() - began == pytest.approx(wait, abs=0.05)
    assert "refused" not in capsys.readouterr().out


async def test_the_announcer_stops_when_its_session_ends_for_good():
    async with sip.serve() as server:
        announcing = asyncio.create_task(
            announcer.main(f"sip:ops@{server.address}", SHORT_FILE, "3")
        )
        await asyncio.sleep(2)
        server.kick(server.status().groups[0].members[0].user)
        with pytest.raises(CallRejected):
            await asyncio.wait_for(announcing, 10)


async def test_recorder(tmp_path):
    async with group("a") as (server, a), bot(recorder.main(server.address, tmp_path)):
        await a.say(SHORT)
        await asyncio.sleep(1)
    (path,) = tmp_path.glob("*.flac")
    assert intelligibility(SHORT, Audio.from_file(path)) > 0.95


async def test_dispatcher():
    async with group("talker", "waiting", "unit") as (server, talker, waiting, unit):
        talking = asyncio.create_task(talker.say(tone(20)))
        await asyncio.sleep(0.1)
        waiting.press()
        await dispatcher.main(server.address, SHORT_FILE, uri("unit"))
        with pytest.raises(FloorRevoked) as error:
            await talking
        assert error.value.reason == RevokeReason.PREEMPTED
        await next_event(unit, events.Offered, timeout=1)


async def test_auto_answer():
    async with (
        group("boss", "other", policy=Policy(inactivity=2)) as (server, boss, other),
        bot(auto_answer.main(server.standby_address, uri("boss"), SHORT_FILE)),
    ):
        await other.say(tone(0.5))
        await asyncio.sleep(5)
        assert other.stats.packets_received == 0
        await heard(boss)
        await boss.say(tone(0.5))
        assert intelligibility(SHORT, await heard(boss)) > 0.95


async def test_bridge():
    async with (
        group() as (first,),
        group() as (second,),
        join(first.address, "a") as a,
        join(second.address, "b") as b,
        bot(bridge.main(first.address, second.address)),
    ):
        for talker, listener in ((a, b), (b, a)):
            await talker.say(SHORT)
            finished = now()
            assert intelligibility(SHORT, await heard(listener)) > 0.9
            assert now() - finished < 0.6


async def test_own_signalling(capsys):
    await own_signalling.main(SHORT_FILE)
    assert capsys.readouterr().out == "Heard 2.0 s from Ann\n"


def test_button(card):
    with (
        small_group() as (address, other),
        running(sys.executable, "examples/button.py", address, env=card.environment) as button,
    ):
        button.stdout.readline()
        print(file=button.stdin, flush=True)
        assert "Granted" in button.stdout.readline()
        card.say(Audio.join([tone(0.5), silence(0.2)]))
        print(file=button.stdin, flush=True)
        assert loud_seconds(next(other.bursts(timeout=5)).audio()) > 0.4
        with card.monitor("ear") as ear:
            other.say(tone(0.5, 600))
            assert any(is_tone(ear.stdout, 600) for _ in range(200))


def is_tone(stream, hertz):
    data = b""
    while len(data) < 9600:
        data += stream.read(9600 - len(data))
    return abs(pitch(Audio.from_bytes(data, 48000)) - hertz) < 20


def test_the_transcriber_misses_nothing_while_its_engine_works(tmp_path):
    engine = (
        "import os, sys, time, wave\n"
        "while not os.path.exists(sys.argv[1]): time.sleep(0.01)\n"
        "file = wave.open(sys.argv[2]); print(round(file.getnframes() / file.getframerate(), 1))"
    )
    command = ("examples/transcriber.py", sys.executable, "-c", engine, tmp_path / "go")
    with (
        small_group() as (address, other),
        running(sys.executable, command[0], address, *command[1:]) as transcriber,
    ):
        wait_for(lambda: other.members)
        other.say(tone(0.2))
        other.say(tone(0.5))
        (tmp_path / "go").touch()
        assert [transcriber.stdout.readline() for _ in range(2)] == ["Bob: 0.2\n", "Bob: 0.5\n"]


@pytest.mark.field
def test_the_window_talks_while_its_button_is_held(card):
    need("xdotool")
    if importlib.util.find_spec("_tkinter") is None:
        unavailable("needs tkinter (Debian: python3-tk)")
    with (
        small_group() as (address, other),
        running(need("Xvfb", "xvfb"), "-displayfd", 1, "-nolisten", "tcp") as display,
    ):
        desktop = card.environment | {"DISPLAY": f":{display.stdout.readline().strip()}"}

        def xdotool(words):
            subprocess.run(["xdotool", *words.split()], env=desktop, check=True, timeout=60)

        with running(sys.executable, "examples/window.py", address, env=desktop):
            xdotool("search --sync --onlyvisible --name Radio mousemove --window %1 99 99")
            xdotool("mousedown 1")
            wait_for(lambda: other.talker)
            card.say(Audio.join([tone(0.5), silence(0.2)]))
            xdotool("mouseup 1")
            assert loud_seconds(next(other.bursts(timeout=5)).audio()) > 0.4
