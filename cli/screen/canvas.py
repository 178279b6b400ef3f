"""Puts finished lines on prompt-toolkit's screen.

Its own windows lay out every character at every draw, which on a wide terminal takes long enough
to interrupt the sound. Here an unchanged line costs one copy.
"""

import functools
from collections.abc import Callable
from typing import Any

from prompt_toolkit.layout import Window
from prompt_toolkit.layout.screen import Char, Screen

from .view import Line


class Canvas(Window):
    def __init__(self, lines: Callable[[], list[Line]]) -> None:
        super().__init__()
        self._lines = lines

    def write_to_screen(self, screen: Screen, *placement: Any, **options: Any) -> None:
        lines = self._lines()
        screen.height = len(lines)
        for y, line in enumerate(lines):
            screen.data_buffer[y].update(_cells(tuple(line)))


@functools.lru_cache(maxsize=512)
def _cells(line: tuple[tuple[str, str], ...]) -> dict[int, Char]:
    """By column. Plain spaces are left out: the screen starts blank."""
    cells: dict[int, Char] = {}
    column = last = 0
    for style, text in line:
        for character in text:
            cell = _cell(character, style)
            if cell.width:
                if style or character != " ":
                    cells[column] = cell
                last, column = column, column + cell.width
            elif last in cells:
                # An accent or a joiner shares the cell before it.
                cells[last] = _cell(cells[last].char + character, style)
            if cell.width == 2:
                cells[last + 1] = _cell("", "")
    return cells


_cell = functools.lru_cache(maxsize=4096)(Char)
