"""What the screen makes of a radio's status, with no terminal."""

from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from pocclient_cli.config.settings import Settings
from pocclient_cli.screen import view
from prompt_toolkit.utils import get_cwidth

from pocclient import Priority, State, Talker, events
from pocclient.radio import BurstStatus, ChannelStatus, Status

ANN = Talker("sip:ann@x", "Ann")
CHANNEL = ChannelStatus(label="ops", state=State.NO_PERMISSION, me=ANN, priority=Priority.NORMAL)
BURST = BurstStatus(
    channel="ops", talker=ANN, started=datetime.now(UTC), duration=2, loss=0, late=False, behind=0
)


def view_of(burst=None):
    status = Status(
        channel=CHANNEL,
        channels=(CHANNEL,),
        keyed=False,
        can_talk=True,
        has_speaker=True,
        microphone_level=-20,
        speaker_level=-96,
        underruns=0,
        playing=burst,
        waiting=0,
        history=(burst,) if burst else (),
    )
    radio = SimpleNamespace(status=status, muted=False, tones=True, volume=100)
    return view.View(radio, Settings(target="ops", label="ops"))


def rows(shown, width, height):
    return ["".join(text for _, text in line) for line in shown.lines(width, height)]


@pytest.mark.parametrize("size", [(40, 12), (80, 24)])
def test_late_bursts_and_catching_up(size):
    late = "\n".join(rows(view_of(replace(BURST, late=True)), *size))
    assert "MISSED: Ann" in late and "2.0 s late" in late
    behind = "\n".join(rows(view_of(replace(BURST, behind=1.24)), *size))
    assert "Catching up: 1.2 s behind" in behind and "late" not in behind


@pytest.mark.parametrize("size", [(40, 12), (80, 24)])
def test_an_alert_outlasts_notices_and_is_only_text(size, monkeypatch):
    shown = view_of()
    shown.add_alert(events.Alerted(ANN, "\x1b[2JGate"))
    shown.tell("Passing")
    monkeypatch.setattr(view, "time", SimpleNamespace(monotonic=lambda: 1e12))
    text = "\n".join(rows(shown, *size))
    assert "ALERT" in text and "Ann:" in text and "\ufffd[2JGate" in text and "Passing" not in text


@pytest.mark.parametrize("helping", [False, True])
def test_no_line_is_wider_than_its_window(helping):
    wide = Talker(name="田中" * 40)
    shown = view_of(replace(BURST, talker=wide, late=True, loss=0.5))
    shown.add_alert(events.Alerted(wide, "word " * 99))
    shown.helping = helping
    for width in range(24, 130, 4):
        for height in (1, 8, 12, 16, 20, 50):
            lines = rows(shown, width, height)
            assert len(lines) == height and max(map(get_cwidth, lines)) <= width, (width, height)
