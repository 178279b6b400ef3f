"""PortAudio through sounddevice, which is loaded late: bots never need it."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from ..errors import AudioError

Kind = Literal["microphone", "speaker"]

LATENCY = 0.020
_SOUND_SERVERS = ("default", "pulse", "pipewire")
_lock = threading.RLock()  # PortAudio must be opened and closed by one thread at a time.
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
    with _lock:
        library = _library()
        microphone, speaker = library.default.device
        return [
            Device(
                index,
                info["name"],
                info["max_input_channels"],
                info["max_output_channels"],
                round(info["default_samplerate"]),
                index == microphone,
                index == speaker,
            )
            for index, info in enumerate(library.query_devices())
        ]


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
    """One open device. `callback` runs in PortAudio's thread, so it must be quick."""

    def __init__(
        self,
        kind: Kind,
        wanted: str | None,
        callback: Callable[[Any, int, Any, Any], None],
        busy: Callable[[], bool],
        block: float,
    ) -> None:
        self.name = ""
        self.rate = 48000
        self.channels = 1
        self._kind, self._wanted = kind, wanted
        self._callback = callback
        self._busy = busy
        self._block = block
        self._stream: Any = None

    def open(self, *, rescan: bool = False) -> None:
        with _lock:
            if rescan:
                _rescan()
            device = choose(devices(), self._kind, self._wanted)
            library = _library()
            is_input = self._kind == "microphone"
            own_channels = device.inputs if is_input else device.outputs
            self.name = device.name
            # A real card may insist on all of its channels.
            forms = [(device.rate, min(own_channels, 2)), (device.rate, own_channels)]
            if device.name in _SOUND_SERVERS and own_channels >= 32:
                # These have no rate of their own: what PortAudio reports is a guess, and
                # following it would mean resampling twice.
                forms.insert(0, (48000, 1))
            for form in forms:
                self.rate, self.channels = form
                try:
                    with _quiet():
                        self._start(
                            library.RawInputStream if is_input else library.RawOutputStream, device
                        )
                    return
                except library.PortAudioError as error:
                    self.close()
                    cause = error.args[0]
        raise AudioError(
            f"Cannot open the {self._kind} {device.name!r}: {cause}. "
            "Close what else is using it, or pick another from `poc devices`."
        )

    def close(self) -> None:
        with _lock:
            _open_streams.discard(self)
            stream, self._stream = self._stream, None
            if stream is not None:
                with _quiet():
                    stream.close()

    def _start(self, stream_class: Any, device: Device) -> None:
        self._stream = stream_class(
            device=device.index,
            samplerate=self.rate,
            channels=self.channels,
            dtype="int16",
            blocksize=round(self.rate * self._block),
            latency=LATENCY,
            callback=self._callback,
        )
        self._stream.start()
        _open_streams.add(self)


def _rescan() -> None:
    """PortAudio sees new devices only when restarted, which closes every stream."""
    others = list(_open_streams)
    if any(stream._busy() for stream in others):
        return
    for stream in others:
        stream.close()
    with _quiet():
        _library()._terminate()
        _library()._initialize()
    for stream in others:
        # One that cannot come back stops calling, which is how its owner finds out.
        with contextlib.suppress(AudioError):
            stream.open()


def _library() -> Any:
    try:
        with _quiet():
            import sounddevice
    except OSError:
        raise AudioError(
            "Sound devices need PortAudio. Install it (Debian: apt install libportaudio2)."
        ) from None
    except Exception as error:
        raise AudioError(f"PortAudio cannot start: {error}. Check the sound system.") from None
    return sounddevice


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
