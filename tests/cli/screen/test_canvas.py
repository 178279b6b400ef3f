"""Our quick drawing must fill the same cells as prompt-toolkit's own window."""

import pytest
from pocclient_cli.screen.canvas import Canvas
from prompt_toolkit.layout import FormattedTextControl, Window
from prompt_toolkit.layout.mouse_handlers import MouseHandlers
from prompt_toolkit.layout.screen import Screen, WritePosition


def drawn(window):
    screen = Screen()
    window.write_to_screen(screen, MouseHandlers(), WritePosition(0, 0, 30, 1), "", False, None)
    cells = (screen.data_buffer[0][column] for column in range(30))
    return [(cell.char, "reverse" in cell.style) for cell in cells]


@pytest.mark.parametrize("name", ["Ana Lima", "山田 太郎", "Zoe\u0308 N", "か\u3099 🙂", "\u0308a"])
@pytest.mark.parametrize("style", ["", "reverse"])
async def test_the_same_cells(name, style):
    line = [(style, name), ("", "  is  "), ("reverse", " talking ")]
    assert drawn(Canvas(lambda: [line])) == drawn(Window(FormattedTextControl(line)))
