"""Buttons and the busy line. A stand-in takes the place of uinput and gpio-sim."""

import asyncio
import contextlib
import errno
import socket
import sys
from collections import deque

import pytest

from pocclient import AudioError, InvalidArgument
from pocclient.radio import buttons, switches
from pocclient.radio.buttons import BusyLine, Button

evdev = pytest.importorskip("evdev")
gpiod = pytest.importorskip("gpiod")
KEYS = evdev.ecodes
pytestmark = pytest.mark.loopback


class Hardware:
    """One switch, as an evdev.InputDevice and as a gpiod.LineRequest."""

    name = "PCsensor FootSwitch"

    def __init__(self):
        self.ours, self.theirs = socket.socketpair()
        self.theirs.setblocking(False)
        self.fd = self.theirs.fileno()
        self.is_down, self.error, self.open_count = False, None, 0
        self.events, self.written, self.requested = deque(), [], None

    def move(self, *states):
        self.is_down = bool(states[-1])
        self.send(*((KEYS.EV_KEY, KEYS.KEY_B, state) for state in states))

    def send(self, *events):
        self.events += [evdev.InputEvent(0, 0, *event) for event in events]
        self.ours.send(b"x")

    def fail(self, code):
        self.error = code and OSError(code, errno.errorcode[code])
        self.send()

    def open(self, path, config=None, consumer=None):
        if self.error:
            raise self.error
        self.requested = (path, config)
        self.open_count += 1
        return self

    def read(self):
        self.theirs.recv(999)
        if self.error:
            raise self.error
        while self.events:
            yield self.events.popleft()

    def capabilities(self):
        return {KEYS.EV_KEY: [KEYS.KEY_A, KEYS.KEY_B]}

    def active_keys(self):
        return [KEYS.KEY_B] * self.is_down

    def wait_edge_events(self, timeout):
        return bool(self.events or self.error)

    def read_edge_events(self):
        return [gpiod.EdgeEvent(1 if each.value else 2, 0, 17, 0, 0) for each in self.read()]

    def get_values(self):
        return [gpiod.line.Value(self.is_down)]

    def set_value(self, line, value):
        if self.error:
            raise self.error
        self.written.append(bool(value))

    def close(self, *exception):
        self.open_count -= 1

    def __enter__(self):
        return self

    __exit__ = close


@pytest.fixture
def hardware(monkeypatch, tmp_path):
    device = Hardware()
    (tmp_path / "event3").touch()
    monkeypatch.setattr(switches, "INPUT_DEVICES", str(tmp_path / "event*"))
    monkeypatch.setattr(evdev, "InputDevice", device.open)
    monkeypatch.setattr(gpiod, "request_lines", device.open)
    monkeypatch.setattr(buttons, "RETRY_SECONDS", 0.01)
    with device.ours, device.theirs:
        yield device
    assert device.open_count == 0


@contextlib.asynccontextmanager
async def watching(spec):
    """Yield a queue of True, False and messages. It must be empty in the end."""
    heard = asyncio.Queue()
    work = Button(spec).watch(heard.put_nowait, lambda working, text: heard.put_nowait(text))
    task = asyncio.create_task(work)
    await asyncio.sleep(0)
    yield heard
    assert heard.empty()
    task.cancel()
    await asyncio.wait([task])


SPECS = ["evdev:footswitch:KEY_B", "gpio:0:17"]


def test_the_stand_in_has_only_what_the_libraries_have():
    for name in ("read", "capabilities", "active_keys", "close"):
        assert hasattr(evdev.InputDevice, name)
    for name in ("fd", "wait_edge_events", "read_edge_events", "get_values", "set_value"):
        assert hasattr(gpiod.LineRequest, name)


@pytest.mark.parametrize("spec", [*SPECS, "EVDEV:/dev/input/by-path/pci-0:14.0:b", "evdev:Foot:48"])
async def test_a_bouncing_contact_is_one_press(hardware, spec):
    async with watching(spec) as heard:
        hardware.move(1, 0, 1, 0, 1)
        assert await heard.get() is True
        hardware.move(0, 1, 0)
        assert await heard.get() is False
        hardware.move(1, 0)  # A headset's button only clicks.
        assert [await heard.get(), await heard.get()] == [True, False]


@pytest.mark.parametrize("spec", SPECS)
async def test_unplugging_releases_and_plugging_in_never_keys(hardware, spec):
    async with watching(spec) as heard:
        hardware.move(1)
        assert await heard.get() is True
        hardware.fail(errno.ENODEV)
        assert await heard.get() is False
        assert "cannot be read" in await heard.get()
        hardware.fail(None)
        assert "is back" in await heard.get()
        hardware.move(0)
        while heard.empty():
            await asyncio.sleep(2 * buttons.DEBOUNCE)
            hardware.move(1, 0)
            await asyncio.sleep(0.01)
        assert [await heard.get(), await heard.get()] == [True, False]


async def test_other_keys_repeats_and_lost_events(hardware):
    async with watching(SPECS[0]) as heard:
        hardware.send((KEYS.EV_KEY, KEYS.KEY_A, 1), (KEYS.EV_KEY, KEYS.KEY_B, 2))
        hardware.move(1, 2, 2)
        assert await heard.get() is True
        hardware.is_down = False
        hardware.send((KEYS.EV_SYN, KEYS.SYN_DROPPED, 0))
        assert await heard.get() is False


async def test_the_end_of_watching_releases(hardware):
    async with watching(SPECS[0]) as heard:
        hardware.move(1)
        await heard.get()
    assert heard.get_nowait() is False


@pytest.mark.parametrize(
    ("spec", "code", "advice"),
    [
        ("evdev:pedal:KEY_B", None, "'PCsensor FootSwitch'"),
        ("evdev:foot:KEY_C", None, "has the key KEY_C"),
        (SPECS[0], errno.EACCES, "group 'input'"),
        (SPECS[1], errno.EBUSY, "who has it"),
    ],
)
async def test_a_button_that_cannot_be_had_says_why(hardware, spec, code, advice):
    hardware.fail(code)
    async with watching(spec) as heard:
        assert advice in await heard.get()


async def test_the_real_libraries_refuse_what_is_no_device(tmp_path):
    (path := tmp_path / "plain").touch()
    for spec in (f"evdev:{path}:KEY_B", f"gpio:{path}:17", f"gpio:{tmp_path}/missing:GPIO17"):
        async with watching(spec) as heard:
            assert str(tmp_path) in await heard.get()


@pytest.mark.parametrize(
    ("spec", "line", "active_low", "bias"),
    [("gpio:gpiochip0:17", 17, True, "PULL_UP"), ("gpio:0:PTT:high", "PTT", False, "PULL_DOWN")],
)
async def test_how_a_line_is_asked_for(hardware, spec, line, active_low, bias):
    async with watching(spec):
        chip, config = hardware.requested
    assert (chip, config[line].active_low) == ("/dev/gpiochip0", active_low)
    assert config[line].bias.name == bias


def test_the_busy_line_is_off_at_both_ends_and_comes_back(hardware):
    with BusyLine("gpio:0:27") as busy:
        busy.set(True)
        busy.set(True)
        hardware.fail(errno.ENODEV)
        with pytest.raises(AudioError, match="busy line"):
            busy.set(False)
        hardware.fail(None)
        busy.set(True)
    assert hardware.written == [False, True, True, False]


@pytest.mark.parametrize(
    "spec",
    ["", "foot", "evdev:foot", "evdev:foot:KEY_NO", "gpio:0", "gpio:0:1:up", "gpio:0:1:low:2"],
)
def test_a_bad_button_is_refused(spec):
    with pytest.raises(InvalidArgument):
        Button(spec)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpiod", None)
    with pytest.raises(InvalidArgument, match=r"pocclient\[buttons\]"):
        BusyLine("gpio:0:27")
