"""The real program in a pseudo-terminal: what it shows, and what it sends."""

import contextlib
import os
import re
import signal
import sys
import time

import pytest
from pocclient_cli.screen.view import HELP

from pocclient import events, sync, tbcp
from tests.support.processes import scripted_peer, server_process, shape, small_group
from tests.support.programs import POC, need, poc, wait_for
from tests.support.sound import SHORT, SPEECH_FILE, tone
from tools.terminal import Terminal

DOWN, REPEAT, UP = "\x1b[32u", "\x1b[32;1:2u", "\x1b[32;1:3u"
BURST = "Request audio Release"


def shows(terminal, *texts):
    wait_for(
        lambda: all(text in terminal.text for text in texts), lambda: f"{texts}\n{terminal.text}"
    )


@pytest.fixture
def capture(tmp_path):
    return tmp_path / "sent.pcap"


@pytest.fixture
def radio(capture):
    need("setsid", "util-linux")

    @contextlib.contextmanager
    def start(*arguments, kitty=False, command=POC, ready="FREE", **environment):
        fixed = ["--name", "Ann", "--mic", SPEECH_FILE, "--speaker", "none", "--pcap", capture]
        words = [*command, "talk", *map(str, (*fixed, *arguments))]
        with Terminal(words, os.environ | environment, kitty=kitty) as terminal:
            shows(terminal, ready, *["true release"] * (kitty and "--mode" not in arguments))
            yield terminal

    return start


def on_air(terminal, capture):
    shows(terminal, "ON AIR")
    wait_for(lambda: shape(capture).endswith("audio"))


def test_a_really_held_key(radio, capture):
    with small_group() as (address, other), radio(address, kitty=True) as terminal:
        shows(terminal, "Participants: 2", "Ann (you)", "Bob", "Round trip")
        terminal.type(DOWN)
        on_air(terminal, capture)
        assert re.search(r"0:\d\d left", terminal.text)
        # No repeats come, and the burst outlasts any window that would infer a release.
        burst = next(other.bursts(timeout=5))
        wait_for(lambda: burst.packets > 50)
        terminal.type(REPEAT + UP)
        shows(terminal, "FREE")
        terminal.type("\x1b[99;5u")
        assert terminal.process.wait(10) == 0
        wait_for(lambda: terminal.modes_restored)
    assert shape(capture) == BURST


def test_a_key_held_by_auto_repeat(radio, capture):
    with (
        small_group() as (address, other),
        radio(address, "--key", "F5", "--hold-repeat", 0.6) as terminal,
    ):
        shows(terminal, "hold F5 (by auto-repeat)")
        terminal.type(" \x1b[200~\x1b[15~q\x1b[201~")
        while other.stats.packets_received < 70:
            terminal.type("\x1b[15~")
            time.sleep(0.03)
        shows(terminal, "ON AIR")
        shows(terminal, "FREE")
    assert shape(capture) == BURST and b"[>11u" not in terminal.output


@pytest.mark.parametrize("kitty", [True, False])
def test_toggle(radio, capture, kitty):
    tap = DOWN + REPEAT * 5 + UP if kitty else " " * 6
    with small_group() as (address, other), radio(address, "--mode", "toggle", kitty=kitty) as t:
        shows(t, "toggle with Space")
        t.type(tap)
        wait_for(lambda: other.stats.packets_received > 50)
        shows(t, "ON AIR")
        t.type(tap)
        shows(t, "FREE")
    assert shape(capture) == BURST


def test_voice_activation(radio, capture, card):
    flags = ("--mode", "vox", "--mic", "pulse", "--vox-hang", 1)
    with small_group() as (address, other), radio(address, *flags, **card.environment) as terminal:
        shows(terminal, "voice activated")
        assert shape(capture) == ""
        card.say(SHORT)
        shows(terminal, "ON AIR")
        shows(terminal, "FREE")
        assert next(other.bursts(timeout=5)).audio().duration > 1.5
    assert shape(capture) == BURST


ENDINGS = {
    "focus": lambda terminal: terminal.type("\x1b[O"),
    "limit": lambda terminal: None,
    "quit": lambda terminal: terminal.type("\x1b[113u"),
    "sigterm": lambda terminal: terminal.process.terminate(),
    "hang-up": lambda terminal: terminal.hang_up(),
    "crash": lambda terminal: terminal.type("\x1b[109u"),
}
CRASHING = (
    "from pocclient_cli.screen.app import Screen; Screen._toggle_mute = lambda self: 1 / 0; "
    "import pocclient_cli.__main__"
)


@pytest.mark.parametrize("ending", ENDINGS)
def test_never_stuck(radio, capture, ending):
    command = [sys.executable, "-c", CRASHING] if ending == "crash" else POC
    limit = 1 if ending == "limit" else 100
    with (
        small_group() as (address, _),
        radio(address, "--talk-limit", limit, kitty=True, command=command) as terminal,
    ):
        terminal.type(DOWN)
        on_air(terminal, capture)
        ENDINGS[ending](terminal)
        if ending in ("focus", "limit"):
            shows(terminal, "FREE", "focus" if ending == "focus" else "time limit")
            terminal.type(REPEAT + "\x1b[113u")
        assert terminal.process.wait(10) == (ending == "crash")
        if ending != "hang-up":
            wait_for(lambda: terminal.modes_restored)
    assert shape(capture) == BURST


@pytest.mark.parametrize("by_key", [True, False])
def test_suspending_releases_and_gives_the_terminal_back(radio, capture, by_key):
    with small_group() as (address, _), radio(address, kitty=True) as terminal:
        terminal.type(DOWN)
        on_air(terminal, capture)
        terminal.type("\x1b[122;5u") if by_key else terminal.process.send_signal(signal.SIGTSTP)
        os.waitpid(terminal.process.pid, os.WUNTRACED)
        wait_for(lambda: terminal.modes_restored)
        assert shape(capture) == BURST
        terminal.type(DOWN)
        assert poc("ctl", "press").returncode == 1
        drawn = len(terminal.output)
        terminal.process.send_signal(signal.SIGCONT)
        wait_for(lambda: b"FREE" in terminal.output[drawn:])
        assert '"keyed": false' in poc("ctl", "status").stdout
        terminal.type(DOWN)
        shows(terminal, "ON AIR")


def test_every_state(radio):
    name = "<b>\x1b]0;x\x07田中"
    flags = ("--standby", "--mode", "toggle")
    with (
        scripted_peer() as (peer, call),
        radio(peer.address, *flags, kitty=True, ready="STANDBY") as t,
    ):

        def after(message, *texts):
            call(lambda: peer.send(message))
            shows(t, *texts)

        after(tbcp.Connect(1, "sip:b", "Boss", "sip:1"), "INCOMING CALL from Boss", "a accept")
        t.type("\x1b[120u")
        shows(t, "STANDBY")
        after(tbcp.Connect(1, "sip:b", "Boss", "sip:2"), "INCOMING CALL")
        t.type("\x1b[97u")
        after(tbcp.Connect(1, "sip:b", "Boss", "sip:2"), "FREE")
        assert [ack.reason for ack in peer.messages[:2]] == [2, 0]
        after(tbcp.Taken(1, 5, "sip:x", name, 7), "<b>\ufffd]0;x\ufffd田中 is talking", "pants: 7")
        t.type("\x1b[112u" + DOWN + UP)
        shows(t, "ASKING", "Priority high")
        after(tbcp.QueueStatus(1, tbcp.Priority.HIGH, 2), "QUEUED, position 3")
        after(tbcp.Deny(1, tbcp.DenyReason.OTHER, "\x1b[31mno"), "Denied", "\ufffd[31mno")
        after(tbcp.Idle(1), "FREE")
        after(tbcp.Granted(1, 30), "YOUR TURN")
        t.type(DOWN + UP)
        shows(t, "ON AIR")
        after(tbcp.Revoke(1, tbcp.RevokeReason.TOO_LONG, 90), "WAIT", "talk again in 8")
        after(bytes.fromhex("80c90001 00000001 81cb0001 00000001"), "RECONNECTING")
    assert b"\x1b]0;x" not in t.output


def test_history_help_resizing_and_no_color(radio):
    with (
        small_group(name="田中" * 30) as (address, other),
        radio(address, NO_COLOR="1") as terminal,
    ):
        other.say(tone(0.3))
        shows(terminal, "0.3 s", "田中…")
        terminal.type("m-?")
        shows(terminal, "MUTED", "replay the last burst")
        terminal.type("m")
        shows(terminal, "Volume 90%")
        for columns, rows in ((120, 40), (30, 8), (80, 24)):
            terminal.resize(columns, rows)
            shows(terminal, "FREE", "┏" + "━" * (columns - 2) + "┓")
    assert not re.search(rb"\x1b\[[0-9;]*;(3[0-8]|4[0-8]|9[0-7])[;m]", terminal.output)


def test_two_channels(radio):
    with (
        small_group(name="One") as (first, one),
        server_process() as second,
        sync.connect(second, name="Two") as two,
        radio(first, second, kitty=True) as terminal,
    ):
        two.say(tone(0.1))
        shows(terminal, f"Two on {second}")
        terminal.type("\x1b[9u" + DOWN)
        assert next(e for e in two.events(timeout=10) if isinstance(e, events.Taken))
        assert one.talker is None


def test_say_shows_its_progress_and_lets_go_when_suspended():
    need("setsid", "util-linux")
    with (
        small_group() as (address, other),
        Terminal([*POC, "say", address, str(SPEECH_FILE)], os.environ) as terminal,
    ):
        shows(terminal, "ON AIR")
        terminal.process.send_signal(signal.SIGTSTP)
        shows(terminal, "the floor was released")
        assert next(e for e in other.events(timeout=2) if isinstance(e, events.Idle))


def test_a_small_window_has_the_state_the_history_and_all_of_the_help(radio):
    with small_group() as (address, other), radio(address) as terminal:
        terminal.resize(40, 12)
        other.say(tone(0.3))
        shows(terminal, "Hold Space to talk", "Bob", "0.3 s", "Participants: 2", "? help")
        terminal.type("]]d")
        shows(terminal, "DND", "calls are turned away")
        terminal.type("[")
        shows(terminal, "Volume 110% for Bob")
        terminal.type("?")
        shows(terminal, "FREE", "hold to talk", "q quit", *(text for _, text in HELP))


def test_a_terminal_that_has_stopped_reading_cannot_keep_us_keyed(radio, capture):
    with small_group() as (address, other), radio(address, kitty=True) as terminal:
        terminal.type(DOWN)
        on_air(terminal, capture)
        terminal.stop_output()
        burst = next(other.bursts(timeout=5))
        enough = burst.packets + 30
        wait_for(lambda: burst.packets > enough)
        terminal.type(UP)
        wait_for(lambda: other.talker is None)
        assert "ON AIR" in terminal.text
