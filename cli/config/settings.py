"""Every setting once. It is a flag, a POC_ variable, and a key in the config file."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import click
import platformdirs
from click.core import ParameterSource

from ..running import Failure
from .textfile import Table

F = TypeVar("F", bound=Callable[..., Any])
Values = dict[str, Any]
Kind: TypeAlias = "click.ParamType[Any]"

PRIORITIES = ("normal", "high", "preemptive")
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


TEXT, FLAG, FILE = click.STRING, click.BOOL, click.Path(path_type=Path)

SESSION = {
    "user": Setting(TEXT, None, "Your address, such as sip:ann@example.org.", "URI"),
    "name": Setting(TEXT, None, "The name that others see; your login name by default."),
    "private": Setting(FLAG, False, "Stay anonymous to the others."),
    "codec": Setting(choice(*CODECS), None, "What to send; opus by default."),
    "ptime": Setting(click.IntRange(10, 400), 20, "Milliseconds of audio in a packet.", "MS"),
    "priority": Setting(choice(*PRIORITIES), "normal", "How urgently to ask for the floor."),
    "control_port": Setting(PORT, None, "The server's own port for RTCP and TBCP.", "N"),
    "standby": Setting(FLAG, False, "Wait to be called, on a pre-established session."),
    "answer": Setting(choice("accept", "ask", "refuse"), None, "What to do with incoming calls."),
    "pcap": Setting(FILE, None, "Record the packets for Wireshark or `poc decode`.", "FILE"),
    "proxy": Setting(TEXT, None, "SIP: the outbound proxy.", "URI"),
    "ca": Setting(FILE, None, "SIP: the certificate authority to trust.", "FILE"),
    "password_file": Setting(FILE, None, "SIP: a file with the password; or POC_PASSWORD.", "FILE"),
    "invite": Setting(TEXT, None, "SIP: users to call, separated by commas.", "URIS"),
}
RECORDING = {"record": Setting(FILE, None, "Keep a WAV file of each burst here.", "DIR")}
RADIO = {
    "mic": Setting(TEXT, None, "Part of a device's name, an audio file, or none.", "DEVICE|FILE"),
    "speaker": Setting(TEXT, None, "Part of a device's name, or none.", "DEVICE"),
    "volume": Setting(click.IntRange(0, 200), 100, "The speaker's volume.", "PERCENT"),
    "tones": Setting(FLAG, True, "Signal tones."),
    "mode": Setting(choice("hold", "toggle", "vox"), "hold", "How the microphone is keyed."),
    "key": Setting(KeyName(), "space", "The talk key."),
    "hold_first": Setting(Number(0.05, 5), 0.75, "The wait for a held key's first repeat.", "S"),
    "hold_repeat": Setting(Number(0.02, 2), 0.15, "The wait for its later repeats.", "S"),
    "vox_threshold": Setting(Number(-90, 0), -35.0, "The level that keys in vox mode.", "DBFS"),
    "vox_hang": Setting(Number(0.05, 10), 0.8, "The quiet that unkeys in vox mode.", "S"),
    "tail": Setting(Number(0, 2), 0.0, "Keep capturing this long after the release.", "S"),
    "talk_limit": Setting(Number(0.1, 3600), 120.0, "Release by itself after this long.", "S"),
}
ALL = SESSION | RECORDING | RADIO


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
        top = (Table.load(path) if wanted else Table(path, "", {})).allow([*ALL, "channels"])
        self.defaults = _checked(top)
        self.channels: dict[str, Values] = {}
        for name, table in top.tables("channels").items():
            table = table.allow(["target", *ALL])
            if not isinstance(target := table.values.get("target"), str):
                raise table.mistake("target", 'is needed, as in "host:5004" or "sip:ops@host"')
            self.channels[name.casefold()] = _checked(table) | {"target": target}

    def resolve(self, target: str) -> Values:
        """All settings for `target`: flags beat variables, which beat the file."""
        context = click.get_current_context()
        given = {
            key: value
            for key, value in context.params.items()
            if key in ALL and context.get_parameter_source(key) is not ParameterSource.DEFAULT
        }
        built_in = {key: setting.default for key, setting in ALL.items()}
        channel = self.channels.get(target.casefold(), {"target": target})
        return built_in | self.defaults | channel | given | {"label": target, "given": set(given)}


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


def _checked(table: Table) -> Values:
    return {key: convert(table, key, ALL[key].type) for key in table.values if key in ALL}
