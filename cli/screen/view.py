"""The screen as lines of styled text. Nothing here is parsed as markup."""

import functools
import itertools
import textwrap
from dataclasses import dataclass

from prompt_toolkit.styles import Style
from prompt_toolkit.utils import get_cwidth

from pocclient import printable

from ..levels import meter
from ..radio.radio import Heard, Radio
from .banner import banner

Line = list[tuple[str, str]]

# Reversed where it matters, so that the state still stands out with NO_COLOR.
STYLE = Style.from_dict(
    {
        "on-air": "ansired bg:ansiwhite reverse bold",
        "listening": "ansicyan bold",
        "waiting": "ansiyellow bold",
        "free": "ansigreen bold",
        "trouble": "ansimagenta bold",
        "quiet": "bold",
        "heading": "bold underline",
        "selected": "reverse",
        "meter": "ansigreen",
        "notice": "ansiyellow",
    }
)
HELP = (
    ("p", "priority: normal, high, preemptive"),
    ("m  + -", "mute the speaker; its volume"),
    ("r  1-9  s", "replay the last burst, or an earlier one; stop"),
    ("t", "tones on or off"),
    ("Tab", "choose the channel to speak on"),
    ("a  x", "accept a call; refuse it, or hang up"),
    ("q  Ctrl-C", "quit (Ctrl-Z suspends)"),
)


@dataclass
class View:
    radio: Radio
    kitty: bool = False
    helping: bool = False
    notice: str = ""

    def lines(self, width: int, height: int) -> list[Line]:
        top = [self._title(width), *self._banner(width, tall=height >= 18), *self._meters(width)]
        bottom = [*self._notice(width), *self._footer(width)]
        room = max(0, height - len(top) - len(bottom))
        middle = self._help(width) if self.helping else self._lists(width)
        middle = ([[], *middle] if room > len(HELP) + 1 else middle)[:room]
        return [*top, *middle, *[[]] * (room - len(middle)), *bottom][:height]

    @property
    def _key(self) -> str:
        key: str = self.radio.values["key"]
        return key.capitalize() if len(key) > 1 else key

    def _how_to_talk(self) -> str:
        return {
            "hold": f"Hold {self._key} to talk",
            "toggle": f"Tap {self._key} to talk, and again to stop",
            "vox": "Speak to talk",
        }[self.radio.values["mode"]]

    def _mode(self) -> str:
        values = self.radio.values
        if values["mode"] == "hold":
            return f"hold {self._key} ({'true release' if self.kitty else 'by auto-repeat'})"
        if values["mode"] == "vox":
            return f"voice activated above {values['vox_threshold'] or -35:.0f} dB"
        return f"toggle with {self._key}"

    def _title(self, width: int) -> Line:
        radio = self.radio
        session = radio.channel.session
        right = (
            fit(str(session.me), width // 4, pad=False) + "  encrypted" * session.encrypted + " "
        )
        room = width - get_cwidth(right) - 5
        line = [("bold", " poc ")]
        for channel in radio.channels:
            talking = "*" if len(radio.channels) > 1 and channel.session.talker else ""
            text = fit(f" {channel.label}{talking} ", room // len(radio.channels), pad=False)
            line.append(("class:selected" if channel is radio.channel else "", text))
        used = sum(get_cwidth(text) for _, text in line)
        return [*line, ("", " " * (width - used - get_cwidth(right)) + right)]

    def _banner(self, width: int, tall: bool) -> list[Line]:
        style, title, detail = banner(self.radio, self._how_to_talk())
        inner = width - 2
        rows = ["", title, detail, ""] if tall else [title, detail]
        box = [f"┏{'━' * inner}┓", *(f"┃{centre(row, inner)}┃" for row in rows), f"┗{'━' * inner}┛"]
        return [[(f"class:{style}", row)] for row in box] + [[]] * tall

    def _meters(self, width: int) -> list[Line]:
        radio = self.radio
        sound, session = radio.sound, radio.channel.session
        stats, bar = session.stats, max(4, min(30, width - 40))
        volume = "MUTED" if sound.muted else f"Volume {sound.volume}%"
        if sound.speaker is None:
            volume += ", no speaker"
        trip = "-" if stats.round_trip is None else f"{stats.round_trip * 1000:.0f} ms"
        path = (
            f" Loss {stats.loss:.1%}   Jitter {stats.jitter * 1000:.0f} ms   "
            f"Round trip {trip}   Underruns {sound.underruns}"
        )
        rows = (
            (" Mic      ", sound.microphone_meter, f"Priority {radio.channel.priority}"),
            (" Speaker  ", sound.speaker_meter, volume + ("" if sound.tones else ", no tones")),
        )
        return [
            *(
                [
                    ("", label),
                    ("class:meter", meter(level.level, bar)),
                    ("", fit(f"  {text}", width - bar - len(label))),
                ]
                for label, level, text in rows
            ),
            [("", fit(path, width))],
        ]

    def _lists(self, width: int) -> list[Line]:
        channel = self.radio.channel
        session = channel.session
        right = min(26, width // 3)
        left = width - right - 2
        count = channel.participants or len(session.members) + 1
        members = [f"{session.me} (you)", *sorted(map(str, session.members))]
        history = [self._entry(n, heard, left) for n, heard in enumerate(self.radio.history, 1)]
        lines: list[Line] = [
            [
                ("", " "),
                ("class:heading", "History"),
                ("", " " * (left - 6)),
                ("class:heading", fit(f"Participants: {count}", right, pad=False)),
            ]
        ]
        for entry, member in itertools.zip_longest(
            history or ["Nothing heard yet"], members[:100], fillvalue=""
        ):
            lines.append([("", f" {fit(entry, left)} {fit(member, right)}")])
        return lines

    def _entry(self, number: int, heard: Heard, width: int) -> str:
        burst = heard.burst
        start = f"{number if number < 10 else ' '} {burst.started.astimezone():%H:%M:%S} "
        length = "live" if heard.duration is None else f"{heard.duration:.1f} s"
        end = f" {length:>7}" + (f" {burst.loss:4.0%} lost " if burst.loss >= 0.01 else " " * 11)
        where = f" on {heard.channel.label}" if len(self.radio.channels) > 1 else ""
        return start + fit(f"{burst.talker}{where}", max(6, width - len(start) - len(end))) + end

    def _help(self, width: int) -> list[Line]:
        rows = ((self._key, self._how_to_talk().lower()), *HELP)
        return [[("bold", f" {key:<11}"), ("", fit(text, width - 12))] for key, text in rows]

    def _notice(self, width: int) -> list[Line]:
        rows = textwrap.wrap(self.notice, max(10, width - 2), max_lines=2) or [""]
        return [[("class:notice", fit(f" {row}", width))] for row in rows]

    def _footer(self, width: int) -> list[Line]:
        keys = " p priority  m mute  +/- volume  r replay  ? help  q quit"
        if len(self.radio.channels) > 1:
            keys += "  Tab channel"
        if len(keys) > width:
            keys = " ? help  q quit"
        return [[("", fit(f" Mode: {self._mode()}", width))], [("reverse", fit(keys, width))]]


@functools.lru_cache(maxsize=1024)
def fit(text: str, width: int, *, pad: bool = True) -> str:
    """`text`, made harmless and exactly `width` columns wide, or at most that without `pad`."""
    text = printable(text)
    if get_cwidth(text) > width:
        used = itertools.accumulate(map(get_cwidth, text))
        text = text[: sum(columns < width for columns in used)] + "…" * (width > 0)
    return text + " " * (width - get_cwidth(text)) if pad else text


def centre(text: str, width: int) -> str:
    return fit(" " * ((width - get_cwidth(printable(text))) // 2) + text, width)
