"""Every setting once. It is a flag, a POC_ variable, and a key in the config file."""

# ruff: noqa: RUF009 (_flag makes a dataclass field)

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

import click
import platformdirs
from click.core import ParameterSource

from ..running import Failure, note
from .textfile import Table

F = TypeVar("F", bound=Callable[..., Any])
Kind: TypeAlias = "click.ParamType[Any]"

PRIORITIES = ("normal", "high", "preemptive")
ANSWERS = ("accept", "ask", "refuse")
CODECS = ("opus", "pcmu", "pcma", "g722", "amr", "amr-wb")
AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".m4a")
COMMAND_KEYS = "pmtrsaxhq?+-=123456789"
PORT = click.IntRange(1, 65535)


class KeyName(click.types.StringParamType):
    name = "key"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        key = "space" if value == " " else str(value).lower()
        if not re.fullmatch(r"space|enter|tab|insert|f([1-9]|1[0-2])|[^\s\x00-\x1f]", key):
            self.fail(f"{value!r} is not space, enter, tab, insert, f1 to f12, or one character")
        if len(key) == 1 and key in COMMAND_KEYS:
            self.fail(f"{value!r} already does something on the screen; choose another")
        return key


class Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value!r} is not a number")
        return number


def choice(*words: str) -> Kind:
    return click.Choice(words, case_sensitive=False)


@dataclass(frozen=True)
class Setting:
    type: Kind
    default: Any
    help: str
    metavar: str | None = None


def _flag(kind: Kind, default: Any, help: str, metavar: str | None = None) -> Any:
    return field(default=default, metadata={"setting": Setting(kind, default, help, metavar)})


TEXT, FLAG, FILE = click.STRING, click.BOOL, click.Path(path_type=Path)


@dataclass(frozen=True, kw_only=True)
class SessionSettings:
    user: str | None = _flag(TEXT, None, "Your address, such as sip:ann@example.org.", "URI")
    name: str | None = _flag(TEXT, None, "The name that others see; your login name by default.")
    private: bool = _flag(FLAG, False, "Stay anonymous to the others.")
    codec: str | None = _flag(choice(*CODECS), None, "What to send; opus by default.")
    ptime: int = _flag(click.IntRange(10, 400), 20, "Milliseconds of audio in a packet.", "MS")
    priority: Literal["normal", "high", "preemptive"] = _flag(
        choice(*PRIORITIES), "normal", "How urgently to ask for the floor."
    )
    wait: bool = _flag(FLAG, False, "Keep trying until the server is there.")
    repair: bool = _flag(FLAG, True, "Ask again for lost audio, and play it a little late.")
    control_port: int | None = _flag(PORT, None, "The server's own port for RTCP and TBCP.", "N")
    standby: bool = _flag(FLAG, False, "Wait to be called, on a pre-established session.")
    answer: Literal["accept", "ask", "refuse"] | None = _flag(
        choice(*ANSWERS), None, "What to do with incoming calls."
    )
    do_not_disturb: bool = _flag(FLAG, False, "Turn incoming calls away.")
    pcap: Path | None = _flag(
        FILE, None, "Record the packets for Wireshark or `poc decode`.", "FILE"
    )
    proxy: str | None = _flag(TEXT, None, "SIP: the outbound proxy.", "URI")
    ca: Path | None = _flag(FILE, None, "SIP: the certificate authority to trust.", "FILE")
    fingerprint: str | None = _flag(
        TEXT, None, "SIP: trust the certificate with this SHA-256.", "HEX"
    )
    password_file: Path | None = _flag(
        FILE, None, "SIP: a file with the password; or POC_PASSWORD.", "FILE"
    )
    invite: str | None = _flag(TEXT, None, "SIP: users to call, separated by commas.", "URIS")


@dataclass(frozen=True, kw_only=True)
class RecordingSettings:
    record: Path | None = _flag(FILE, None, "Keep a WAV file of each burst here.", "DIR")
    keep: str | None = _flag(TEXT, None, "Delete recordings beyond 30d, 2GB, or both.", "AGE|SIZE")
    min_length: float = _flag(Number(0, 3600), 0.0, "Record no burst shorter than this.", "S")


@dataclass(frozen=True, kw_only=True)
class SayingSettings:
    text: str | None = _flag(
        TEXT, None, "Say this in eSpeak NG's voice, instead of a file.", "TEXT"
    )
    whole: bool = _flag(FLAG, False, "Take as many turns as it needs.")


@dataclass(frozen=True, kw_only=True)
class RawSettings:
    raw: str | None = _flag(
        TEXT, None, "Samples without a header, such as s16:16000:1.", "FORMAT:RATE[:CHANNELS]"
    )


@dataclass(frozen=True, kw_only=True)
class RadioSettings:
    mic: str | None = _flag(
        TEXT, None, "Part of a device's name, an audio file, or none.", "DEVICE|FILE"
    )
    speaker: str | None = _flag(TEXT, None, "Part of a device's name, or none.", "DEVICE")
    volume: int = _flag(click.IntRange(0, 200), 100, "The speaker's volume.", "PERCENT")
    tones: bool = _flag(FLAG, True, "Signal tones.")
    agc: bool = _flag(FLAG, True, "Even out the microphone's loudness.")
    denoise: bool = _flag(FLAG, False, "Suppress steady noise in the microphone.")
    mode: Literal["hold", "toggle", "vox"] = _flag(
        choice("hold", "toggle", "vox"), "hold", "How the microphone is keyed."
    )
    key: str = _flag(KeyName(), "space", "The talk key.")
    hold_first: float = _flag(Number(0.05, 5), 0.75, "The wait for a held key's first repeat.", "S")
    hold_repeat: float = _flag(Number(0.02, 2), 0.15, "The wait for its later repeats.", "S")
    button: str | None = _flag(
        TEXT, None, "A talk button: evdev:DEVICE:KEY or gpio:CHIP:LINE.", "BUTTON"
    )
    busy: str | None = _flag(TEXT, None, "Drive gpio:CHIP:LINE while somebody talks.", "LINE")
    vox_threshold: float | None = _flag(
        Number(-90, 0), None, "In vox mode, ignore speech below this level.", "DBFS"
    )
    vox_hang: float = _flag(Number(0.05, 10), 0.8, "The quiet that unkeys in vox mode.", "S")
    tail: float = _flag(Number(0, 2), 0.0, "Keep capturing this long after the release.", "S")
    talk_limit: float = _flag(Number(0.1, 3600), 120.0, "Release by itself after this long.", "S")
    stdin: bool = _flag(FLAG, True, "With --json: read commands, and quit when they end.")


@dataclass(frozen=True, kw_only=True)
class Settings(SessionSettings, RecordingSettings, SayingSettings, RawSettings, RadioSettings):
    """Everything that applies to one target."""

    target: str
    label: str
    """What the user called it: the target itself, or a saved channel's name."""
    given: frozenset[str] = frozenset()
    """The settings that came from a flag or a variable, not from the file."""


def _table(group: type) -> dict[str, Setting]:
    return {each.name: each.metadata["setting"] for each in fields(group)}


SESSION, RECORDING, RADIO = map(_table, (SessionSettings, RecordingSettings, RadioSettings))
SAYING, RAW = _table(SayingSettings), _table(RawSettings)
ALL = SESSION | RECORDING | SAYING | RAW | RADIO


def options(*groups: dict[str, Setting]) -> Callable[[F], F]:
    """Give a command these settings as flags."""

    def decorate(command: F) -> F:
        for key, setting in reversed([item for group in groups for item in group.items()]):
            flag = key.replace("_", "-")
            command = click.option(
                f"--{flag}/--no-{flag}" if setting.type is FLAG else f"--{flag}",
                type=setting.type,
                default=setting.default,
                envvar=f"POC_{key.upper()}",
                show_envvar=True,
                help=setting.help,
                metavar=setting.metavar,
                show_default=setting.default not in (None, False),
            )(command)
        return command

    return decorate


def config_path() -> Path:
    named = os.environ.get("POC_CONFIG")
    return Path(named) if named else platformdirs.user_config_path("pocclient") / "config.toml"


class Config:
    """The config file: defaults at the top, and a table for each saved channel."""

    def __init__(self) -> None:
        path = config_path()
        wanted = os.environ.get("POC_CONFIG") or path.exists()
        top = Table.load(path) if wanted else Table(path, "", {})
        top = top.allow([*ALL, "channels", "web"])
        self.web = top.table("web")
        """Left for `poc web` to check."""
        self._defaults = Settings(target="", label="", **_checked(top))
        self.channels: dict[str, Settings] = {}
        for name, table in top.tables("channels").items():
            table = table.allow(["target", *ALL])
            if not isinstance(target := table.values.get("target"), str):
                raise table.mistake("target", 'is needed, as in "host:5004" or "sip:ops@host"')
            channel = replace(self._defaults, target=target, **_checked(table))
            self.channels[name.casefold()] = channel

    def resolve(self, target: str) -> Settings:
        """All settings for `target`: flags beat variables, which beat the file."""
        context = click.get_current_context()
        given = {
            key: value
            for key, value in context.params.items()
            if key in ALL and context.get_parameter_source(key) is not ParameterSource.DEFAULT
        }
        saved = self.channels.get(target.casefold()) or replace(self._defaults, target=target)
        resolved = replace(saved, label=target, given=frozenset(given), **given)
        if resolved.record is None and (idle := given.keys() & RECORDING.keys()):
            note(f"--{min(idle).replace('_', '-')} does nothing for {target} without --record.")
        return resolved


def convert(table: Table, key: str, kind: Kind) -> Any:
    """The value of `key`, checked as its flag would be."""
    value = table.values[key]
    types: tuple[type, ...]
    if kind is FLAG:
        types, allowed = (bool,), "true or false"
    elif isinstance(kind, click.IntRange):
        types, allowed = (int,), f"a whole number from {kind.min} to {kind.max}"
    elif isinstance(kind, click.FloatRange):
        types, allowed = (int, float), f"a number from {kind.min} to {kind.max}"
    elif isinstance(kind, click.Choice):
        types, allowed = (str,), f"one of {', '.join(kind.choices)}, in quotes"
    else:
        types, allowed = (str,), "text in quotes"
    if type(value) not in types or "\0" in str(value):
        raise table.mistake(key, f"is {value!r}, but must be {allowed}")
    try:
        converted = kind.convert(value, None, None)
    except click.BadParameter as error:
        raise table.mistake(key, f"is wrong: {error.message.rstrip('.')}") from None
    if kind is FILE or (key == "mic" and converted.lower().endswith(AUDIO_SUFFIXES)):
        path = table.path.parent / os.path.expanduser(converted)
        return path if kind is FILE else str(path)
    return converted


def complete_channel(context: click.Context, parameter: click.Parameter, start: str) -> list[str]:
    try:
        return [name for name in Config().channels if name.startswith(start.casefold())]
    except Failure:
        return []


def _checked(table: Table) -> dict[str, Any]:
    return {key: convert(table, key, ALL[key].type) for key in table.values if key in ALL}
