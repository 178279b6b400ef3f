"""Virtual microphone to virtual speaker, beside GStreamer and baresip."""

import contextlib
import functools
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from pocclient import Audio
from tools.soundcard import SoundCard

from .rig import (
    POC,
    CpuMeter,
    Onsets,
    Result,
    beeping_speech,
    free_port,
    hearing,
    in_turns,
    line_from,
    server,
    started,
    tell,
)

Processes = list[subprocess.Popen[bytes]]
SETTLING = 3
# Each end opens both devices, as a phone does; the ones that are not measured lead nowhere.
TALKING_END = {"PULSE_SINK": "void"}
LISTENING_END = {"PULSE_SOURCE": "void.monitor"}


@contextlib.contextmanager
def _ours(card: SoundCard, folder: Path) -> Iterator[Processes]:
    with server() as (address, _), contextlib.ExitStack() as stack:
        ends = []
        for end in (TALKING_END, LISTENING_END):
            command = started(*POC, "talk", address, "--json", environment=card.environment | end)
            ends.append(stack.enter_context(command))
            line_from(ends[-1])
        tell(ends[0], "press")
        yield ends


@contextlib.contextmanager
def _gstreamer(card: SoundCard, folder: Path) -> Iterator[Processes]:
    where = f"port={free_port()}"
    pipelines = (
        f"udpsrc address=127.0.0.1 {where} "
        "! application/x-rtp,media=audio,encoding-name=OPUS,clock-rate=48000,payload=96 "
        "! rtpjitterbuffer latency=20 do-lost=true ! rtpopusdepay ! opusdec plc=true "
        "! pulsesink latency-time=10000 buffer-time=20000",
        "pulsesrc latency-time=10000 ! audio/x-raw,channels=1,rate=48000 "
        "! opusenc audio-type=voice bitrate=24000 ! rtpopuspay "
        f"! udpsink sync=false bind-address=127.0.0.1 host=127.0.0.1 {where}",
    )
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                started("gst-launch-1.0", "-q", *pipeline.split(), environment=card.environment)
            )
            for pipeline in pipelines
        ]


@contextlib.contextmanager
def _baresip(card: SoundCard, folder: Path) -> Iterator[Processes]:
    callee, caller = (f"127.0.0.1:{free_port()}" for _ in range(2))
    settings = {
        "module_path": "/usr/lib/baresip/modules",
        "net_interface": "127.0.0.1",
        "dns_server": f"127.0.0.1:{free_port()}",
        "jitter_buffer_delay": "1-3",
        "audio_source": "alsa,default",
        "audio_player": "alsa,default",
        "audio_alert": "alsa,null",
        "opus_application": "voip",
        "opus_bitrate": 24000,
        "opus_stereo": "no",
        "opus_sprop_stereo": "no",
    }
    modules = ["module alsa.so", "module opus.so", "module_app account.so", "module_app menu.so"]
    with contextlib.ExitStack() as stack:
        phones = []
        for address, end, action in (
            (callee, LISTENING_END, []),
            (caller, TALKING_END, ["-e", f"/dial sip:phone@{callee}"]),
        ):
            home = Path(tempfile.mkdtemp(dir=folder))
            lines = [
                f"{key} {value}" for key, value in (settings | {"sip_listen": address}).items()
            ]
            (home / "config").write_text("\n".join([*lines, *modules, ""]))
            (home / "accounts").write_text(f"<sip:phone@{address}>;answermode=auto;regint=0\n")
            command = started(
                "baresip", "-4", "-f", home, *action, environment=card.environment | end
            )
            phones.append(stack.enter_context(command))
            time.sleep(1)
        yield phones


@contextlib.contextmanager
def _onsets(card: SoundCard, sink: str) -> Iterator[Onsets]:
    onsets = Onsets()

    def add(audio: Audio) -> None:
        onsets.add(audio, time.monotonic() - audio.duration)

    with card.monitor(sink) as monitor, hearing(monitor, add):
        yield onsets


def measure(
    stack: Callable[[SoundCard, Path], AbstractContextManager[Processes]],
) -> tuple[float, float]:
    """Return the median delay in milliseconds, and the CPU of both ends in per cent."""
    with (
        tempfile.TemporaryDirectory() as folder,
        SoundCard(Path(folder)) as card,
        _onsets(card, "mouth") as mouth,
        _onsets(card, "ear") as ear,
        stack(card, Path(folder)) as processes,
    ):
        time.sleep(SETTLING)
        cpu = CpuMeter(process.pid for process in processes)
        card.say(beeping_speech(10))
        return ear.median_delay_after(mouth), cpu.percent()


def run() -> Iterator[Result]:
    stacks = (functools.partial(measure, stack) for stack in (_ours, _gstreamer, _baresip))
    (delay, cpu), (gstreamer, _), (baresip, baresip_cpu) = in_turns(*stacks)
    name = "Mouth to ear, device to device"
    yield Result(name, delay, "ms", 0.75 * gstreamer, ("GStreamer", gstreamer))
    yield Result(name, delay, "ms", peer=("baresip", baresip))
    name = "CPU of talker and listener, with devices"
    yield Result(name, cpu, "%", 1.1 * baresip_cpu, ("baresip", baresip_cpu))
