"""Debian's Chromium on a network of its own, with a microphone to speak into and an ear."""

import base64
import contextlib
import ctypes
import io
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright

from pocclient import Audio

ADDRESS = "192.0.2.1"
_NEW_NETWORK = 0x40000000

# The page gets this in place of a device, so that a test decides when each word is spoken.
SCRIPTED_MICROPHONE = """
navigator.mediaDevices.getUserMedia = async () => {
  const context = new AudioContext({ sampleRate: 48000 });
  const microphone = context.createMediaStreamDestination();
  window.speak = (samples, loop) => new Promise((onended) => {
    const buffer = context.createBuffer(1, samples.length, 48000);
    buffer.copyToChannel(Float32Array.from(samples, (sample) => sample / 32768), 0);
    const source = Object.assign(new AudioBufferSourceNode(context, { buffer, loop }), { onended });
    source.connect(microphone);
    source.start();
  });
  speak(Array.from({ length: 48000 }, (_, at) => 20 * Math.sin(at * at)), true);
  return (window.microphone = microphone.stream);
};
"""

_START_RECORDING = """() => new Promise((onstart) => {
  const stream = document.querySelector("audio").srcObject;
  const context = new AudioContext();
  const ear = context.createMediaStreamDestination();
  context.createMediaStreamSource(stream).connect(ear);
  window.recorder = new MediaRecorder(ear.stream, { mimeType: "audio/webm;codecs=pcm" });
  Object.assign(recorder, { onstart: () => onstart() }).start();
})"""

_STOP_RECORDING = """() => new Promise((resolve) => {
  const reader = new FileReader();
  reader.onload = () => resolve(reader.result.split(",").pop());
  recorder.ondataavailable = ({ data }) => reader.readAsDataURL(data);
  recorder.stop();
})"""


@contextlib.contextmanager
def own_network() -> Iterator[None]:
    """Move this thread, and whatever it starts, to a network with no way out. It takes root.

    WebRTC ignores loopback, so the network has ADDRESS and a default route that leads nowhere.
    """
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as original:
        if libc.unshare(_NEW_NETWORK):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        try:
            for command in (
                "link set lo up",
                "link add lan type veth peer name nowhere",
                f"address add {ADDRESS}/24 dev lan",
                "link set lan addrgenmode none up",
                "link set nowhere addrgenmode none up",
                "route add default dev lan",
            ):
                subprocess.run(["ip", *command.split()], check=True)
            yield
        finally:
            libc.setns(original.fileno(), _NEW_NETWORK)


@contextlib.contextmanager
def chromium(speech: Path | None = None) -> Iterator[Browser]:
    """Its microphone says the WAV file `speech` over and over, or else beeps."""
    flags = [
        "--disable-background-networking",
        "--disable-component-update",
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE {ADDRESS}",
        "--no-proxy-server",
        "--use-fake-device-for-media-stream",
        *([f"--use-file-for-fake-audio-capture={speech}"] if speech else []),
    ]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path="/usr/bin/chromium", args=flags) as browser,
    ):
        yield browser


def start_recording(page: Page) -> None:
    """Record what the page plays."""
    page.evaluate(_START_RECORDING)


def stop_recording(page: Page) -> Audio:
    return Audio.from_file(io.BytesIO(base64.b64decode(page.evaluate(_STOP_RECORDING))))
