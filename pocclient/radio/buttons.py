"""A talk button and a busy line, on Linux input devices and GPIO."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Self

from ..errors import AudioError, InvalidArgument
from .switches import EvdevKey, GpioLine, Switch, Wiring

DEBOUNCE = 0.03
"""A press counts at once, but a release only when it has lasted this long."""
RETRY_SECONDS = 1.0


class Button:
    """`evdev:DEVICE:KEY`, or `gpio:CHIP:LINE` for a switch to ground (`:high`, to the supply)."""

    def __init__(self, spec: str) -> None:
        kind, _, rest = spec.partition(":")
        if kind.lower() not in ("evdev", "gpio"):
            raise InvalidArgument(
                f"{spec!r} is not a button. Give evdev:DEVICE:KEY or gpio:CHIP:LINE."
            )
        self._wiring: Wiring = EvdevKey(rest) if kind.lower() == "evdev" else GpioLine(rest, "low")

    async def watch(
        self, on_change: Callable[[bool], None], on_device: Callable[[bool, str], None]
    ) -> None:
        """Run until cancelled. `on_change` hears of each press (True) and release.

        `on_device` hears when the button is lost (False) and back, with a message. A lost button
        is released, and one that is already down when it is found does not count until let go.
        """
        problem = None
        while True:
            try:
                with self._wiring.open() as switch:
                    if problem:
                        on_device(True, f"The button on {self._wiring} is back.")
                    problem = None
                    await _follow(switch, on_change)
            except OSError as error:
                if not problem:
                    problem = f"The button cannot be read. {self._wiring.explain(error)}"
                    on_device(False, problem)
            await asyncio.sleep(RETRY_SECONDS)


async def _follow(switch: Switch, on_change: Callable[[bool], None]) -> None:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    pressed = is_stuck = switch.is_down()
    release_at: float | None = None
    for descriptor in switch.descriptors:
        loop.add_reader(descriptor, readable.set)
    try:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(release_at):
                    await readable.wait()
            readable.clear()
            for is_down in switch.changes():
                release_at = None if is_down else loop.time() + DEBOUNCE
                if is_down and not pressed:
                    pressed = True
                    on_change(True)
            if release_at is not None and loop.time() >= release_at - 0.001:
                if pressed and not is_stuck:
                    on_change(False)
                pressed, is_stuck, release_at = False, False, None
    finally:
        for descriptor in switch.descriptors:
            loop.remove_reader(descriptor)
        if pressed and not is_stuck:
            on_change(False)


class BusyLine:
    """An output, `gpio:CHIP:LINE`, that is high (with `:low`, low) while it is set."""

    def __init__(self, spec: str) -> None:
        kind, _, rest = spec.partition(":")
        if kind.lower() != "gpio":
            raise InvalidArgument(f"{spec!r} is not a line to drive. Give gpio:CHIP:LINE.")
        self._line = GpioLine(rest, "high")
        self._opened = contextlib.ExitStack()
        self._drive: Callable[[bool], None] | None = None
        self._is_set = False

    def __enter__(self) -> Self:
        self._write(False)
        return self

    def __exit__(self, *exception: object) -> None:
        # A released line keeps its level on many boards, and would leave a transmitter on.
        with contextlib.suppress(AudioError):
            self.set(False)
        self._close()

    def set(self, busy: bool) -> None:
        """Raises AudioError if the line is gone. The next change looks for it again."""
        if busy != self._is_set:
            self._is_set = busy
            self._write(busy)

    def _write(self, busy: bool) -> None:
        try:
            self._drive = self._drive or self._opened.enter_context(self._line.open_output())
            self._drive(busy)
        except OSError as error:
            self._close()
            raise AudioError(f"The busy line cannot be set. {self._line.explain(error)}") from None

    def _close(self) -> None:
        self._drive = None
        self._opened.close()
