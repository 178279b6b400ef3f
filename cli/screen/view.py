"""The screen as lines of styled text. Nothing here is parsed as markup."""

import functools
import itertools
import math
import textwrap
import time
from datetime import datetime

from prompt_toolkit.styles import Style
from prompt_toolkit.utils import get_cwidth

from pocclient import State, events, printable
from pocclient.radio import BurstStatus, Radio, Status

from ..config.settings import Settings
from ..levels import meter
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
        "alert": "ansiyellow reverse bold",
        "notice": "ansiyellow",
    }
)
# Ten rows with the talk key, of 40 columns at most.
HELP = (
    ("p", "priority of your requests"),
    ("m + -", "mute the speaker; its volume"),
    ("[ ]", "this talker's own volume"),
    ("r 1-9", "replay the last burst, or older"),
    ("s c", "stop playing; clear alerts"),
    ("t", "tones on or off"),
    ("Tab", "choose the channel to speak on"),
    ("a x", "accept a call; refuse, hang up"),
    ("d n", "do not disturb; answer mode"),
)
NOTICE_SECONDS = 8
MAX_ALERTS = 20
_FALL = 80
"""A meter falls back by this many dB a second, slowly enough to be read."""


class View:
    """Any thread may set what it shows, while one calls `lines`."""

    def __init__(self, radio: Radio, settings: Settings) -> None:
        self.kitty = self.helping = False
        self.alerts: tuple[str, ...] = ()
        """The latest first."""
        self._radio, self._settings = radio, settings
        self._key = settings.key.capitalize() if len(settings.key) > 1 else settings.key
        self._how_to_talk = {
            "hold": f"Hold {self._key} to talk",
            "toggle": f"Tap {self._key} to talk, and again to stop",
            "vox": "Speak to talk",
        }[settings.mode]
        self._notice = "", 0.0
        self._levels, self._metered_at = [-math.inf, -math.inf], 0.0

    def tell(self, notice: str, seconds: float = NOTICE_SECONDS) -> None:
        self._notice = notice, time.monotonic() + seconds

    def add_alert(self, alert: events.Alerted) -> None:
        text = f"{datetime.now():%H:%M} {alert.talker}: {alert.text or 'please call back'}"
        self.alerts = (text, *self.alerts)[:MAX_ALERTS]

    def lines(self, width: int, height: int) -> list[Line]:
        """Exactly `height` of them. In a small window, the state and the messages come first."""
        status, is_roomy = self._radio.status, height >= 16
        top = [self._title(status, width), *self._banner(status, width, tall=height >= 20)]
        meters = self._meters(status, width)[: 3 if is_roomy else 2]
        bottom = [*self._alerts(width, 3 if is_roomy else 2), *self._notices(width)]
        bottom += [[("", fit(f" Mode: {self._mode(status)}", width))]] * is_roomy
        bottom += [[("reverse", fit(self._footer(status, width), width))]]
        top += meters[: max(0, height - len(top) - len(bottom))]
        middle = self._help(width) if self.helping else self._lists(status, width, height)
        if self.helping and len(top) + len(middle) + len(bottom) > height >= len(middle) + 2:
            style, state, _ = banner(status, "")
            top, bottom = [[(f"class:{style}", centre(state, width))]], bottom[-1:]
        room = max(0, height - len(top) - len(bottom))
        middle = ([[], *middle] if room > len(HELP) + 1 else middle)[:room]
        return [*top, *middle, *[[]] * (room - len(middle)), *bottom][:height]

    def _mode(self, status: Status) -> str:
        settings = self._settings
        if settings.mode == "hold":
            mode = f"hold {self._key} ({'true release' if self.kitty else 'by auto-repeat'})"
        elif settings.mode == "toggle":
            mode = f"toggle with {self._key}"
        elif settings.vox_threshold is None:
            mode = "voice activated"
        else:
            mode = f"voice activated above {settings.vox_threshold:.0f} dB"
        channel = status.channel
        if channel.do_not_disturb:
            return f"{mode}   Calls: do not disturb"
        return mode if channel.answer == "ask" else f"{mode}   Calls: {channel.answer}"

    def _title(self, status: Status, width: int) -> Line:
        selected, channels = status.channel, status.channels
        right = fit(str(selected.me), width // 4, pad=False)
        right += "  DND" * selected.do_not_disturb + "  encrypted" * selected.encrypted + " "
        room = width - get_cwidth(right) - 6
        line = [("bold", " poc ")]
        for channel in channels:
            sign = "!" if channel.state in (State.RECONNECTING, State.CLOSED) else ""
            sign = "*" if channel.talker else sign
            text = f" {channel.label}{sign * (len(channels) > 1)} "
            style = "class:selected" if channel is selected else ""
            line.append((style, fit(text, max(0, room // len(channels)), pad=False)))
        used = sum(get_cwidth(text) for _, text in line)
        return [*line, ("", " " * (width - used - get_cwidth(right)) + right)]

    def _banner(self, status: Status, width: int, tall: bool) -> list[Line]:
        style, title, detail = banner(status, self._how_to_talk)
        inner = width - 2
        rows = ["", title, detail, ""] if tall else [title, detail]
        box = [f"┏{'━' * inner}┓", *(f"┃{centre(row, inner)}┃" for row in rows), f"┗{'━' * inner}┛"]
        return [[(f"class:{style}", row)] for row in box] + [[]] * tall

    def _meters(self, status: Status, width: int) -> list[Line]:
        radio, now = self._radio, time.monotonic()
        fall, self._metered_at = _FALL * (now - self._metered_at), now
        latest = status.microphone_level, status.speaker_level
        self._levels = [max(new, old - fall) for new, old in zip(latest, self._levels, strict=True)]
        volume = "MUTED" if radio.muted else f"Volume {radio.volume}%"
        volume += ", no speaker" * (not status.has_speaker) + ", no tones" * (not radio.tones)
        texts = f"Priority {status.channel.priority.name.lower()}", volume
        bar = max(4, min(30, width - 40))
        lines: list[Line] = [
            [
                ("", name),
                ("class:meter", meter(level, bar)),
                ("", fit(f"  {text}", width - bar - 10)),
            ]
            for name, level, text in zip(
                (" Mic      ", " Speaker  "), self._levels, texts, strict=True
            )
        ]
        return [*lines, [("", fit(_path(status), width))]]

    def _lists(self, status: Status, width: int, height: int) -> list[Line]:
        channel = status.channel
        right = min(26, width // 3) if width >= 60 else 0
        left = width - right - 2
        count = f"Participants: {channel.participants or len(channel.members) + 1}"
        gap = " " * max(1, left - 6 - len(count) * (not right))
        lines = [[("", " "), ("class:heading", "History"), ("", gap), ("class:heading", count)]]
        members = [f"{channel.me} (you)", *sorted(map(str, channel.members[:100]))]
        history = [
            _entry(number, burst, left, names_channel=len(status.channels) > 1)
            for number, burst in enumerate(status.history[:height], 1)
        ]
        for entry, member in itertools.zip_longest(
            history or ["Nothing heard yet"], members[:height], fillvalue=""
        ):
            lines.append([("", f" {fit(entry, left)} {fit(member, right)}")])
        return lines

    def _help(self, width: int) -> list[Line]:
        how = {
            "hold": "hold to talk",
            "toggle": "tap to talk, and to stop",
            "vox": "talk",
        }
        rows = ((self._key, how[self._settings.mode]), *HELP)
        return [[("bold", f" {key:<7}"), ("", fit(text, width - 8))] for key, text in rows]

    def _alerts(self, width: int, most: int) -> list[Line]:
        alerts = self.alerts
        if not alerts:
            return []
        count = "ALERT" if len(alerts) == 1 else f"{len(alerts)} ALERTS"
        rows = _wrap(f"{count} (c clears) {' | '.join(alerts)}", width, most)
        return [[("class:alert", row)] for row in rows]

    def _notices(self, width: int) -> list[Line]:
        text, until = self._notice
        return [
            [("class:notice", row)] for row in _wrap(text * (time.monotonic() < until), width, 2)
        ]

    def _footer(self, status: Status, width: int) -> str:
        if self.helping:
            return " ? back  q quit  Ctrl-Z suspend"
        keys = " p priority  m mute  +/- volume  r replay  ? help  q quit"
        keys += "  Tab channel" * (len(status.channels) > 1)
        return keys if len(keys) <= width else " ? help  q quit"


def _path(status: Status) -> str:
    stats = status.channel.stats
    if stats is None or status.channel.state is State.RECONNECTING:
        return f" Underruns {status.underruns}"
    trip = "-" if stats.round_trip is None else f"{stats.round_trip * 1000:.0f} ms"
    return (
        f" Loss {stats.loss:.1%}   Repaired {stats.packets_repaired}   "
        f"Jitter {stats.jitter * 1000:.0f} ms   Round trip {trip}   Underruns {status.underruns}"
    )


@functools.lru_cache(maxsize=64)
def _entry(number: int, burst: BurstStatus, width: int, *, names_channel: bool) -> str:
    start = f"{number if number < 10 else ' '} {burst.started.astimezone():%H:%M:%S} "
    length = "live" if burst.duration is None else f"{burst.duration:.1f} s"
    marks = " late" * burst.late + f" {burst.loss:.0%} lost" * (burst.loss >= 0.01)
    end = f" {length:>7}{marks:<{11 * (width >= 45)}}"
    where = f" on {burst.channel}" * names_channel
    return start + fit(f"{burst.talker}{where}", max(6, width - len(start) - len(end))) + end


@functools.lru_cache(maxsize=8)
def _wrap(text: str, width: int, most: int) -> list[str]:
    rows = textwrap.wrap(text, max(10, width - 2), max_lines=most, placeholder="…") or [""]
    return [fit(f" {row}", width) for row in rows]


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
