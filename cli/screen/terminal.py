"""prompt-toolkit's terminal, taught about key releases and focus."""

import sys
from collections.abc import Callable

from prompt_toolkit.input import Input, create_input
from prompt_toolkit.key_binding import KeyPress
from prompt_toolkit.output import ColorDepth, Output, create_output
from prompt_toolkit.output.vt100 import Vt100_Output

from . import keys
from .keys import Key, KeyFilter


class ReportingOutput(Vt100_Output):
    """Ties our modes to the alternate screen, which we leave on every way out."""

    kitty = False

    def enter_alternate_screen(self) -> None:
        super().enter_alternate_screen()
        self.write_raw(keys.FOCUS_ON + (keys.ENABLE if self.kitty else keys.QUERY))

    def quit_alternate_screen(self) -> None:
        self.write_raw((keys.DISABLE if self.kitty else "") + keys.FOCUS_OFF)
        super().quit_alternate_screen()

    def flush(self) -> None:
        try:
            super().flush()
        except OSError:
            self._buffer.clear()  # The terminal hung up, and we are on our way out.


def enable_kitty(output: Output) -> None:
    if isinstance(output, ReportingOutput) and not output.kitty:
        output.kitty = True
        output.write_raw(keys.ENABLE)


def saved_modes() -> Callable[[], None]:
    """Return a function that puts the line settings back; prompt-toolkit only approximates them."""
    if sys.platform == "win32":
        return lambda: None
    import termios

    modes = termios.tcgetattr(sys.stdin)
    return lambda: termios.tcsetattr(sys.stdin, termios.TCSANOW, modes)


def discard_typeahead() -> None:
    """What was typed for the shell must not key the microphone."""
    if sys.platform != "win32":
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)


if sys.platform == "win32":

    def open_terminal(on_key: Callable[[Key], None]) -> tuple[Input, Output]:
        return create_input(), create_output()

else:
    from prompt_toolkit.input.vt100 import Vt100Input

    def open_terminal(on_key: Callable[[Key], None]) -> tuple[Input, Output]:
        """Keys that prompt-toolkit cannot read go to `on_key`, the others come from the input."""
        output = ReportingOutput.from_pty(
            sys.stdout, default_color_depth=ColorDepth.from_env(), enable_bell=False
        )
        key_filter = KeyFilter()

        class FilteredInput(Vt100Input):
            def read_keys(self) -> list[KeyPress]:
                found, rest = key_filter.feed(self.stdin_reader.read())
                for key in found:
                    on_key(key)
                self.vt100_parser.feed(rest)
                presses, self._buffer = self._buffer, []
                return presses

        return FilteredInput(sys.stdin), output
