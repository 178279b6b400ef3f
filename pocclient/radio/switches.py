"""What evdev and gpiod offer, as one kind of switch. Faults of the hardware are OSErrors."""

import contextlib
import errno
import glob
import importlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Protocol

from ..errors import InvalidArgument

INPUT_DEVICES = "/dev/input/event*"
_SPIKE = timedelta(milliseconds=3)
"""The kernel hides shorter pulses, such as a long wire picks up."""


@dataclass(frozen=True)
class Switch:
    descriptors: list[int]
    is_down: Callable[[], bool]
    changes: Callable[[], Iterator[bool]]
    """Each state that it has been in since the last call. Does not wait."""


class Wiring(Protocol):
    def open(self) -> contextlib.AbstractContextManager[Switch]: ...

    def explain(self, error: OSError) -> str: ...


class EvdevKey:
    """DEVICE:KEY. The device is a path or part of a name, and the key a name or a number."""

    def __init__(self, spec: str) -> None:
        self._device, _, key = spec.rpartition(":")
        if not self._device or not key:
            raise InvalidArgument("Give a device and a key, as in evdev:FootSwitch:KEY_B.")
        self._evdev = _library("evdev")
        names = (prefix + key.upper() for prefix in ("", "KEY_", "BTN_"))
        known = self._evdev.ecodes.ecodes
        codes = [known[name] for name in names if name[:4] in ("KEY_", "BTN_") and name in known]
        if not codes and not key.isdecimal():
            raise InvalidArgument(
                f"{key!r} is not a key. Give a name such as KEY_F12 or BTN_0; "
                "`python -m evdev.evtest` shows what a device sends."
            )
        self._key, self._code = key, codes[0] if codes else int(key)

    def __str__(self) -> str:
        return repr(self._device)

    @contextlib.contextmanager
    def open(self) -> Iterator[Switch]:
        with contextlib.ExitStack() as opened:
            devices = self._find(opened)

            def is_down() -> bool:
                return any(self._code in device.active_keys() for device in devices)

            yield Switch(
                [each.fd for each in devices], is_down, lambda: self._read(devices, is_down)
            )

    def explain(self, error: OSError) -> str:
        if isinstance(error, PermissionError):
            return f"There is no permission to read {self}. Join the group 'input'."
        if isinstance(error, _NoMatch):
            return str(error)
        return f"{self}: {error.strerror}. Plug it in, or check its name."

    def _find(self, opened: contextlib.ExitStack) -> list[Any]:
        """A keyboard is often several devices of one name, so take all that have the key."""
        is_path = self._device.startswith("/")
        found, others, failure = [], set(), None
        for path in [self._device] if is_path else sorted(glob.glob(INPUT_DEVICES)):
            try:
                device = self._evdev.InputDevice(path)
            except OSError as error:
                failure = error
                continue
            keys = device.capabilities().get(self._evdev.ecodes.EV_KEY, [])
            if self._code in keys and (is_path or self._device.lower() in device.name.lower()):
                found.append(opened.enter_context(contextlib.closing(device)))
            else:
                others.add(repr(device.name))
                device.close()
        if found:
            return found
        raise failure or _NoMatch(
            f"No input device {self} has the key {self._key}. "
            f"Plug it in, or choose among those found: {', '.join(sorted(others)) or 'none'}."
        )

    def _read(self, devices: list[Any], is_down: Callable[[], bool]) -> Iterator[bool]:
        codes = self._evdev.ecodes
        for device in devices:
            with contextlib.suppress(BlockingIOError):
                for event in device.read():
                    if (event.type, event.code) == (codes.EV_SYN, codes.SYN_DROPPED):
                        yield is_down()
                    # 2 is a repeat.
                    elif (event.type, event.code) == (codes.EV_KEY, self._code) and event.value < 2:
                        yield bool(event.value)


class GpioLine:
    """CHIP:LINE, and perhaps :high or :low for the level that means yes."""

    def __init__(self, spec: str, usual_level: str) -> None:
        chip, line, level, *extra = [*spec.split(":"), "", ""][: max(3, spec.count(":") + 1)]
        level = level.lower() or usual_level
        if not chip or not line or extra or level not in ("high", "low"):
            raise InvalidArgument("Give a chip and a line, as in gpio:0:17 or gpio:0:GPIO17:high.")
        self._gpiod = _library("gpiod")
        name = f"gpiochip{chip}" if chip.isdecimal() else chip
        self._chip = name if "/" in name else f"/dev/{name}"
        self._line = int(line) if line.isdecimal() else line
        self._active_low = level == "low"

    def __str__(self) -> str:
        return f"line {self._line} of {self._chip}"

    @contextlib.contextmanager
    def open(self) -> Iterator[Switch]:
        kinds = self._gpiod.line
        with self._request(
            direction=kinds.Direction.INPUT,
            edge_detection=kinds.Edge.BOTH,
            bias=kinds.Bias.PULL_UP if self._active_low else kinds.Bias.PULL_DOWN,
            debounce_period=_SPIKE,
        ) as request:

            def is_down() -> bool:
                return bool(request.get_values()[0] == kinds.Value.ACTIVE)

            def changes() -> Iterator[bool]:
                if request.wait_edge_events(0):
                    for event in request.read_edge_events():
                        yield event.event_type == event.Type.RISING_EDGE
                    # An edge can be missed, but the level does not lie.
                    yield is_down()

            yield Switch([request.fd], is_down, changes)

    @contextlib.contextmanager
    def open_output(self) -> Iterator[Callable[[bool], None]]:
        kinds = self._gpiod.line
        values = {False: kinds.Value.INACTIVE, True: kinds.Value.ACTIVE}
        with self._request(direction=kinds.Direction.OUTPUT, output_value=values[False]) as request:
            yield lambda on: request.set_value(self._line, values[on])

    def explain(self, error: OSError) -> str:
        advice: dict[int | None, str] = {
            errno.EACCES: "Join the group that owns the chip, often 'gpio'.",
            errno.EBUSY: "`gpioinfo` shows who has it.",
        }
        listing = "`gpioinfo` lists the chips and their lines."
        return f"Cannot use {self}: {error.strerror}. {advice.get(error.errno, listing)}"

    def _request(self, **settings: object) -> Any:
        config = {self._line: self._gpiod.LineSettings(active_low=self._active_low, **settings)}
        try:
            return self._gpiod.request_lines(self._chip, config=config, consumer="pocclient")
        except (ValueError, OverflowError):
            raise OSError(errno.EINVAL, "The chip has no such line") from None


class _NoMatch(OSError):
    pass


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        remedy = (
            "Install it with `pip install 'pocclient[buttons]'`."
            if sys.platform == "linux"
            else "It exists only on Linux; call press() and release() from your own code instead."
        )
        raise InvalidArgument(f"This needs the library {name}. {remedy}") from None
