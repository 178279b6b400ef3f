"""The browser gateway: its delay beside a browser-to-browser call, and its CPU for each visitor.

It needs root, Chromium and playwright.
"""

import contextlib
import statistics
import threading
import time
from collections.abc import Iterator

import numpy as np
from playwright.sync_api import Browser, Page, expect

from pocclient import Audio, sync
from tools import browser as chrome

from .rig import FRAME, POC, RATE, CpuMeter, Result, line_from, sentences, server, started, talker

SECONDS = 12
VISITORS = 6
THRESHOLD = 1500
"""Far below a beep and far above the hiss, whatever gain control makes of them."""
CALL = "a call between two browsers"

_TAP = """(stream) => {
  const context = new AudioContext();
  const tap = (window.taps ??= [])[taps.length] = context.createScriptProcessor(256, 1, 1);
  const times = [];
  tap.onaudioprocess = ({ inputBuffer }) => {
    const now = (performance.timeOrigin + performance.now()) / 1000;
    const loud = inputBuffer.getChannelData(0).some((sample) => sample * 32768 > THRESHOLD);
    if (loud && !(now < times.at(-1) + 0.5)) times.push(now);
  };
  context.createMediaStreamSource(stream).connect(tap).connect(context.destination);
  return times;
}""".replace("THRESHOLD", str(THRESHOLD))

_CALL_ITSELF = """async () => {
  const [a, b] = [1, 2].map(() => new RTCPeerConnection({ iceServers: [] }));
  a.onicecandidate = ({ candidate }) => b.addIceCandidate(candidate);
  b.onicecandidate = ({ candidate }) => a.addIceCandidate(candidate);
  a.addTrack(Object.assign(microphone.getTracks()[0].clone(), { enabled: true }));
  await a.setLocalDescription();
  await b.setRemoteDescription(a.localDescription);
  await b.setLocalDescription();
  await a.setRemoteDescription(b.localDescription);
  const srcObject = new MediaStream([b.getReceivers()[0].track]);
  window.call = [a, b, Object.assign(new Audio(), { srcObject, autoplay: true })];
  return srcObject;
}"""
_SPEAKER = "document.querySelector('audio').srcObject"


def _beeps() -> Audio:
    """One second, with a beep at its start."""
    second = np.zeros(RATE)
    second[: RATE // 20] = 0.5 * np.sin(2 * np.pi * 1000 * np.arange(RATE // 20) / RATE)
    return Audio(second, RATE)


def _delay(mouth: list[float], ear: list[float]) -> float:
    return statistics.median([1000 * (b - a) for a in mouth[2:] for b in ear if 0 < b - a < 0.9])


@contextlib.contextmanager
def _visitor(browser: Browser, url: str) -> Iterator[Page]:
    with browser.new_context(permissions=["microphone"], reduced_motion="reduce") as context:
        page = context.new_page()
        page.add_init_script(chrome.SCRIPTED_MICROPHONE)
        page.goto(url)
        expect(page.get_by_role("button", name="Hold to talk")).to_be_enabled(timeout=30_000)
        yield page


def _delays(browser: Browser, url: str, address: str) -> Iterator[Result]:
    with (
        _visitor(browser, url) as ann,
        _visitor(browser, url) as bob,
        sync.connect(address) as session,
    ):
        mouth = ann.evaluate_handle(_TAP, ann.evaluate_handle("microphone"))
        call = ann.evaluate_handle(_TAP, ann.evaluate_handle(_CALL_ITSELF))
        ear = bob.evaluate_handle(_TAP, bob.evaluate_handle(_SPEAKER))
        at_session: list[float] = []
        listening = threading.Thread(target=_listen, args=(session, at_session))
        listening.start()
        ann.keyboard.down("Space")
        ann.evaluate("(samples) => void speak(samples, true)", _beeps().samples.tolist())
        ann.wait_for_timeout(1000 * SECONDS)
        ann.keyboard.up("Space")
        listening.join()
        said = mouth.json_value()
        peer = CALL, _delay(said, call.json_value())
        yield Result("Page to page", _delay(said, ear.json_value()), "ms", peer=peer)
        yield Result("Page to a session", _delay(said, at_session), "ms", peer=peer)
        said = _speak(session)
        yield Result("A session to a page", _delay(said, ear.json_value()), "ms", peer=peer)


def _listen(session: sync.Session, times: list[float]) -> None:
    for frame in next(session.bursts()):
        loud = frame.samples > THRESHOLD
        if loud.any() and not (times and time.time() < times[-1] + 0.5):
            times.append(time.time() + int(loud.argmax()) / frame.rate)


def _speak(session: sync.Session) -> list[float]:
    """Feed beeps as a microphone would, and return when each began."""
    session.press()
    start = time.time()
    for number, samples in enumerate(np.tile(_beeps().samples, SECONDS).reshape(-1, FRAME), 1):
        time.sleep(max(0, start + number * FRAME / RATE - time.time()))
        session.feed(Audio(samples, RATE))
    session.release()
    return [start + second for second in range(SECONDS)]


def _cpu(browser: Browser, url: str, address: str, gateway: int) -> Iterator[Result]:
    def percent(*pids: int) -> list[float]:
        time.sleep(2)
        meters = [CpuMeter([pid]) for pid in pids]
        time.sleep(SECONDS / 2)
        return [meter.percent() for meter in meters]

    with contextlib.ExitStack() as stack:
        pages = [stack.enter_context(_visitor(browser, url)) for _ in range(VISITORS)]
        yield Result("Gateway CPU for each idle visitor", percent(gateway)[0] / VISITORS, "%")
        with started(*POC, "listen", address, "--raw", f"s16:{RATE}:1") as listen, talker(address):
            assert listen.stdout is not None
            draining = threading.Thread(target=listen.stdout.read)
            draining.start()
            try:
                ours, theirs = percent(gateway, listen.pid)
            finally:
                listen.kill()
                draining.join()
            for page in pages:
                expect(page.locator("body")).to_have_attribute("data-mood", "hearing")
        peer = "`poc listen --raw`", theirs
        yield Result("Gateway CPU for each listening visitor", ours / VISITORS, "%", peer=peer)
    with _visitor(browser, url) as page, sync.connect(address):
        page.keyboard.down("Space")
        speech = sentences()[1].resample(RATE).samples.tolist()
        page.evaluate("(samples) => void speak(samples, true)", speech)
        [ours] = percent(gateway)
        expect(page.locator("body")).to_have_attribute("data-mood", "talking")
        yield Result("Gateway CPU for a talking visitor", ours, "%")


def run() -> Iterator[Result]:
    with (
        chrome.own_network(),
        server() as (address, _),
        started(*POC, "web", address, "--port", 0) as gateway,
        chrome.chromium() as browser,
    ):
        url = line_from(gateway).split()[-1]
        yield from _delays(browser, url, address)
        yield from _cpu(browser, url, address, gateway.pid)
