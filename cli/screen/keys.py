"""The kitty keyboard protocol and focus reports, which prompt-toolkit does not read."""

import re
from dataclasses import dataclass

from .talk_key import Stroke

QUERY = "\x1b[?u"
ENABLE = "\x1b[>11u"  # Unambiguous codes, releases, and every key as a code.
DISABLE = "\x1b[<u"
FOCUS_ON, FOCUS_OFF = "\x1b[?1004h", "\x1b[?1004l"

_SEQUENCE = re.compile(r"\x1b\[(\??)([0-9;:]{0,40})([@-~])")
_UNFINISHED = re.compile(r"\x1b(\[\??[0-9;:]{0,40})?\Z")
_STROKES: dict[str, Stroke] = {"1": "press", "2": "repeat", "3": "release"}
_SHIFT, _CONTROL, _LOCKS = 1, 4, 64 | 128
_NAMED = {9: "tab", 13: "enter", 27: "escape", 32: "space", 57412: "-", 57413: "+"}
_BY_LETTER = {"P": "f1", "Q": "f2", "S": "f4"}
_BY_NUMBER = {2: "insert"} | {
    number: f"f{index}"
    for index, number in enumerate((11, 12, 13, 14, 15, 17, 18, 19, 20, 21, 23, 24), start=1)
}
_SHIFTED = {"/": "?", "=": "+"}


@dataclass(frozen=True)
class Key:
    """A key by name, or one of the reports "kitty" and "focus-lost"."""

    name: str
    stroke: Stroke = "typed"


class KeyFilter:
    """Takes those sequences out of the terminal's input, and leaves the rest."""

    def __init__(self) -> None:
        self.kitty = False
        self._held = ""
        self._pasting = False

    def feed(self, text: str) -> tuple[list[Key], str]:
        text, self._held = self._held + text, ""
        if unfinished := _UNFINISHED.search(text):
            text, self._held = text[: unfinished.start()], unfinished[0]
        keys: list[Key] = []

        def take(match: re.Match[str]) -> str:
            private, parameters, final = match.groups()
            if final == "~" and parameters in ("200", "201"):
                self._pasting = parameters == "200"
            elif self._pasting:
                pass
            elif final == "u" and private:
                self.kitty = True
                keys.append(Key("kitty"))
                return ""
            elif final in "IO" and not parameters:
                keys.extend([Key("focus-lost")] if final == "O" else [])
                return ""
            elif final == "u" or (self.kitty and not private):
                keys.extend(filter(None, [_kitty_key(parameters, final)]))
                return ""
            return match[0]

        return keys, _SEQUENCE.sub(take, text)


def _kitty_key(parameters: str, final: str) -> Key | None:
    codes, modifiers, *_ = (part.split(":") for part in f"{parameters};".split(";"))
    code, held = int(codes[0] or 1), (int(modifiers[0] or 1) - 1) & ~_LOCKS
    stroke = _STROKES.get(modifiers[1] if len(modifiers) > 1 else "1", "press")
    if final == "u":
        name = _NAMED.get(code, chr(code) if code < 57344 else None)
    else:
        name = _BY_NUMBER.get(code) if final == "~" else _BY_LETTER.get(final)
    if name is None:
        return None
    # A release counts whatever else is held by then, or the key would stick.
    if stroke == "release" or not held:
        return Key(name, stroke)
    if held == _SHIFT:
        # Typed, not pressed: its release will come under the unshifted name.
        return Key(_SHIFTED[name]) if name in _SHIFTED else Key(name, stroke)
    return Key(f"c-{name}", stroke) if held == _CONTROL else None
