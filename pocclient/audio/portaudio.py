"""PortAudio through sounddevice, which is loaded late: bots never need it."""

import atexit
import contextlib
import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..errors import AudioError

Kind = Literal["microphone", "speaker"]

lock = threading.RLock()
"""PortAudio must be opened and closed by one thread at a time."""

_SOUND_SERVERS = ("default", "pulse", "pipewire")
_PERIODS = 4 if sys.platform == "linux" else 2
"""The card's buffer, in blocks. With ALSA a longer one adds no delay; elsewhere it may."""
_SHORTEST_NAP, _MAX_NAPS = 0.003, 10
_MME_NAME = 31
"""Windows' oldest host API cuts names to this length."""
_open_streams: set["Stream"] = set()


@dataclass(frozen=True)
class Device:
    """A sound device. `inputs` and `outputs` count its channels."""

    index: int
    name: str
    inputs: int
    outputs: int
    rate: int
    default_microphone: bool
    default_speaker: bool


def devices() -> list[Device]:
    """The machine's sound devices. Raises AudioError if PortAudio is missing."""
    return once_each(*_by_host_api())


def once_each(*host_apis: list[Device]) -> list[Device]:
    """Windows lists a device under each of its host APIs. Keep the first, with its whole name."""
    kept: list[Device] = []
    for listed in host_apis:
        unmatched = list(range(len(kept)))
        for device in listed:
            twin = next((at for at in unmatched if _are_one(kept[at], device)), None)
            if twin is None:
                kept.append(device)
            else:
                unmatched.remove(twin)
                kept[twin] = replace(kept[twin], name=max(kept[twin].name, device.name, key=len))
    return sorted(kept, key=lambda device: device.index)


def _are_one(first: Device, second: Device) -> bool:
    short, long = sorted((first.name, second.name), key=len)
    same_way = bool(first.inputs and second.inputs) or bool(first.outputs and second.outputs)
    return same_way and short.rstrip() in (long, long[:_MME_NAME].rstrip())


def _by_host_api() -> list[list[Device]]:
    """That of the default devices comes first."""
    with lock:
        library = _started()
        microphone, speaker = library.default.device
        listed: dict[int, list[Device]] = {}
        for index, info in enumerate(library.query_devices()):
            device = Device(
                index,
                info["name"],
                info["max_input_channels"],
                info["max_output_channels"],
                round(info["default_samplerate"]),
                index == microphone,
                index == speaker,
            )
            listed.setdefault(info["hostapi"], []).append(device)
    defaults = {microphone, speaker}
    return sorted(listed.values(), key=lambda api: not any(d.index in defaults for d in api))


def choose(candidates: list[Device], kind: Kind, wanted: str | None) -> Device:
    """The default, or the one with this number, name, or part of a name."""
    usable = [d for d in candidates if (d.inputs if kind == "microphone" else d.outputs)]
    if wanted is None:
        found = [d for d in usable if getattr(d, f"default_{kind}")] or usable[:1]
    else:
        part = wanted.casefold()
        found = [d for d in usable if part in (d.name.casefold(), str(d.index))][:1]
        found = found or [d for d in usable if part in d.name.casefold()]
    if len({device.name for device in found}) > 1:
        names = ", ".join(repr(device.name) for device in found)
        raise AudioError(f"{wanted!r} matches several devices: {names}. Give more of the name.")
    if not found:
        called = "" if wanted is None else f" called {wanted!r}"
        raise AudioError(f"There is no {kind}{called}. `poc devices` lists what there is.")
    return found[0]


class Stream:
    """One open device, which one thread reads or writes. Failures raise AudioError."""

    def __init__(
        self, kind: Kind, wanted: str | None, busy: Callable[[], bool], block: float
    ) -> None:
        self.name = ""
        self.rate = 48000
        self.channels = 1
        self.latency = 0.0
        """How much the card's buffer holds, in seconds."""
        self.is_sound_server = False
        self.restarting = False
        self.busy = busy
        self._kind, self._wanted = kind, wanted
        self._block = block
        self._stream: Any = None
        self._in_use = threading.Lock()

    def open(self, *, rescan: bool = False) -> None:
        with lock:
            if rescan:
                _rescan()
            apis = _by_host_api()
            by_number = self._wanted is not None and self._wanted.isdecimal()
            listed = [device for api in apis for device in api] if by_number else once_each(*apis)
            device = choose(listed, self._kind, self._wanted)
            own_channels = device.inputs if self._kind == "microphone" else device.outputs
            self.name = device.name
            self.is_sound_server = device.name in _SOUND_SERVERS and own_channels >= 32
            # A real card may insist on all of its channels.
            forms = [(device.rate, min(own_channels, 2)), (device.rate, own_channels)]
            if self.is_sound_server:
                # These have no rate of their own: what PortAudio reports is a guess, and
                # following it would mean resampling twice. Their own mix to mono would halve a
                # microphone that has one live channel.
                forms.insert(0, (48000, 2 if self._kind == "microphone" else 1))
            cause = self._start_as_one_of(forms, device)
        if cause:
            raise AudioError(
                f"Cannot open the {self._kind} {device.name!r}: {cause}. "
                "Close what else is using it, or pick another from `poc devices`."
            )

    def close(self) -> None:
        with lock:
            _open_streams.discard(self)
            stream, self._stream = self._stream, None
            if stream is not None:
                with self._in_use, _quiet():
                    stream.close()

    def read(self, frames: int) -> tuple[bytes, bool]:
        """Wait for so many frames. The flag says that some before them were lost."""
        # PortAudio would take what there is, and then wait for a whole block more.
        for _ in range(_MAX_NAPS):
            if not 0 < (missing := frames - self.available()) < frames:
                break
            time.sleep(max(missing / self.rate, _SHORTEST_NAP))
        data, overflowed = self._use(lambda stream: stream.read(frames))
        return bytes(data), overflowed

    def write(self, data: bytes) -> bool:
        """Wait for room. The result says that the card had run dry."""
        return bool(self._use(lambda stream: stream.write(data)))

    def available(self) -> int:
        """The frames that can be read or written without waiting."""
        name = "read_available" if self._kind == "microphone" else "write_available"
        return int(self._use(lambda stream: getattr(stream, name)))

    def _use(self, action: Callable[[Any], Any]) -> Any:
        with self._in_use:
            if self._stream is None:
                raise AudioError(f"The {self._kind} is closed.")
            try:
                return action(self._stream)
            except _library().PortAudioError as error:
                raise AudioError(f"The {self._kind} failed: {error.args[0]}.") from None

    def _start_as_one_of(self, forms: list[tuple[int, int]], device: Device) -> str | None:
        """Return why none of these rates and channel counts would do."""
        library = _library()
        kind = library.RawInputStream if self._kind == "microphone" else library.RawOutputStream
        for form in forms:
            self.rate, self.channels = form
            try:
                with _quiet(), contextlib.ExitStack() as undo:
                    stream = kind(
                        device=device.index,
                        samplerate=self.rate,
                        channels=self.channels,
                        dtype="int16",
                        blocksize=round(self.rate * self._block),
                        latency=_PERIODS * self._block,
                    )
                    undo.callback(stream.close)
                    stream.start()
                    undo.pop_all()
            except library.PortAudioError as error:
                cause = str(error.args[0])
            else:
                self._stream, self.latency = stream, stream.latency
                _open_streams.add(self)
                return None
        return cause


def require() -> None:
    """Raise AudioError if PortAudio is not installed. One that cannot start now may do so later."""
    with contextlib.suppress(_CannotStart):
        _library()


def hush_this_thread() -> None:
    """ALSA writes a line to standard error whenever a card runs dry, as ours do between bursts."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            alsa = ctypes.CDLL("libasound.so.2")
            # Any function that ignores its arguments will do, and this one needs no interpreter.
            alsa.snd_lib_error_set_local(alsa.snd_asoundlib_version)


def is_in_use() -> bool:
    """Whether a rescan would interrupt a device."""
    return bool(_open_streams)


class _CannotStart(AudioError):
    def __init__(self, cause: Exception) -> None:
        super().__init__(f"PortAudio cannot start: {cause}. Check the sound system.")


def _rescan() -> None:
    """PortAudio sees new devices only when restarted, which closes every stream."""
    others = list(_open_streams)
    if any(stream.busy() for stream in others):
        return
    library = _library()
    for stream in others:
        stream.restarting = True
        stream.close()
    with _quiet(), contextlib.suppress(library.PortAudioError):
        library._terminate()
    for stream in others:
        # One that cannot come back stops working, which is how its owner finds out.
        with contextlib.suppress(AudioError):
            stream.open()
        stream.restarting = False


def _started() -> Any:
    library = _library()
    if not library._initialized:
        try:
            with _quiet():
                library._initialize()
        except library.PortAudioError as error:
            raise _CannotStart(error) from None
    return library


@functools.cache
def _library() -> Any:
    try:
        with lock, _quiet():
            import sounddevice
    except OSError:
        raise AudioError(
            "Sound devices need PortAudio. Install it (Debian: apt install libportaudio2)."
        ) from None
    except Exception as error:
        raise _CannotStart(error) from None
    atexit.register(_close_all)
    return sounddevice


def _close_all() -> None:
    """sounddevice ends PortAudio at exit, under the feet of any thread that still uses it."""
    for stream in list(_open_streams):
        stream.close()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """ALSA and PortAudio write their complaints straight to standard error."""
    with open(os.devnull, "wb") as nowhere:
        saved = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)
