"""The options of a radio, under the names that they have in the config file of `poc talk`."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, Self, Unpack

from ..connecting import ConnectOptions
from ..errors import InvalidArgument

AnyPath = str | os.PathLike[str]
Mode = Literal["hold", "toggle", "vox"]

MAX_VOLUME = 200
_MAX_PASSWORD_FILE = 65536


class ChannelOptions(ConnectOptions, total=False):
    """What may differ from one channel to the next."""

    password_file: AnyPath | None
    ask_password: Callable[[str], str] | None
    record: AnyPath | None
    keep: str | None
    min_length: float


class RadioOptions(ChannelOptions, total=False):
    """The keywords of `Radio`; docs/radio.md explains them."""

    mic: AnyPath | None
    speaker: str | None
    volume: int
    talker_volumes: AnyPath | None
    tones: bool
    agc: bool
    denoise: bool
    mode: Mode
    button: str | None
    busy: str | None
    vox_threshold: float | None
    vox_hang: float


class Channel:
    """A target with options of its own, which beat the radio's. `label` names it in events."""

    def __init__(
        self, target: str, *, label: str | None = None, **options: Unpack[ChannelOptions]
    ) -> None:
        if not isinstance(target, str):
            raise InvalidArgument(f'The target must be text, such as "host:5004", not {target!r}.')
        check_names(options, ChannelOptions)
        self.target, self.label, self.options = target, label or target, options


@dataclass(frozen=True, kw_only=True)
class SoundSettings:
    """The options that all channels share, checked and with their defaults."""

    mic: AnyPath | None = None
    speaker: str | None = None
    volume: int = 100
    talker_volumes: AnyPath | None = None
    tones: bool = True
    agc: bool = True
    denoise: bool = False
    mode: Mode = "hold"
    button: str | None = None
    busy: str | None = None
    vox_threshold: float | None = None
    vox_hang: float = 0.8

    @classmethod
    def of(cls, options: RadioOptions) -> Self:
        return cls(**pick(options, {each.name for each in fields(cls)}))

    def __post_init__(self) -> None:
        if self.mode not in ("hold", "toggle", "vox"):
            raise InvalidArgument(f"There is no mode {self.mode!r}. Choose hold, toggle or vox.")
        for name in ("mic", "speaker", "talker_volumes", "button", "busy"):
            kind = str | os.PathLike if name in ("mic", "talker_volumes") else str
            if not isinstance(value := getattr(self, name), kind | None):
                raise InvalidArgument(f"{name} must be text, not {value!r}.")
        check_volume(self.volume)
        _check_range("vox_hang", self.vox_hang, 0.05, 10)
        if self.vox_threshold is not None:
            _check_range("vox_threshold", self.vox_threshold, -90, 0)


def check_volume(percent: float) -> int:
    _check_range("The volume", percent, 0, MAX_VOLUME)
    return int(percent)


def check_names(options: Mapping[str, object], kind: type) -> None:
    known = kind.__annotations__
    if unknown := sorted(options.keys() - known):
        raise InvalidArgument(f"There is no option {unknown[0]!r}. See {', '.join(sorted(known))}.")


def pick(options: Mapping[str, object], names: Mapping[str, object] | set[str]) -> Any:
    return {name: value for name, value in options.items() if name in names}


def read_password(path: AnyPath) -> str:
    """The first line of a file in UTF-8, -16 or -32."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MAX_PASSWORD_FILE)
        lines = data.decode(json.detect_encoding(data)).replace("\r", "\n").split("\n")
    except OSError as error:
        raise InvalidArgument(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InvalidArgument(f"{path} is not UTF-8. Save it as UTF-8.") from None
    password = next(filter(None, lines), "")
    if not password.strip():
        raise InvalidArgument(f"The password file {path} is empty. Put the password in it.")
    return password


def _check_range(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, int | float) or not low <= value <= high:
        raise InvalidArgument(f"{name} must be from {low} to {high}, not {value!r}.")
