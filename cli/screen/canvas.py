"""Puts finished lines on the terminal, and only those that have changed.

prompt-toolkit's own renderer compares every cell at every draw, which costs more than the sound.
"""

import functools

from prompt_toolkit.output import Output
from prompt_toolkit.styles import Attrs
from prompt_toolkit.utils import get_cwidth

from .view import STYLE, Line


class Canvas:
    def __init__(self, output: Output) -> None:
        self._output = output
        self._depth = output.get_default_color_depth()
        self._shown: list[Line] = []
        self._width = 0

    def open(self) -> None:
        output = self._output
        output.enter_alternate_screen()
        output.enable_bracketed_paste()
        output.disable_autowrap()
        output.hide_cursor()
        self.forget()

    def close(self) -> None:
        output = self._output
        output.reset_attributes()
        output.enable_autowrap()
        output.disable_bracketed_paste()
        output.quit_alternate_screen()
        output.show_cursor()
        output.flush()

    def forget(self) -> None:
        """The next draw starts from a blank screen."""
        self._width = 0

    def draw(self, lines: list[Line], width: int) -> None:
        output = self._output
        if (width, len(lines)) != (self._width, len(self._shown)):
            self._width, self._shown = width, [[] for _ in lines]
            output.erase_screen()
        for row, (line, shown) in enumerate(zip(lines, self._shown, strict=True)):
            if line != shown:
                output.cursor_goto(0, 0)
                output.cursor_down(row)
                for style, text in line:
                    output.set_attributes(_attributes(style), self._depth)
                    output.write(text)
                output.reset_attributes()
                if sum(get_cwidth(text) for _, text in line) < width:
                    output.erase_end_of_line()
        self._shown = lines
        output.flush()


@functools.cache
def _attributes(style: str) -> Attrs:
    return STYLE.get_attrs_for_style_str(style)
