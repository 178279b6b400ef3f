"""The page in Chromium, on a network of the test's own."""

import contextlib
import re
import socketserver
import subprocess
import threading

import numpy as np
import pytest
from aioice import stun
from playwright.sync_api import expect

from benchmarks.hearing import intelligibility  # It allows for a browser's stretching of time.
from pocclient import Audio, sip, sync, web
from pocclient.server import Policy, serve
from tools import browser as chrome

from ..support.processes import server_process, threaded
from ..support.programs import POC, need, poc, running, unavailable, wait_for
from ..support.sip import certificate
from ..support.sound import frames, librivox, pitch, tone
from .test_gateway import TEAM

pytestmark = pytest.mark.field
expect.set_options(timeout=30_000)

MARKUP = '<img src=x onerror="document.title=1">'
ATTEMPTS = 4
"""A browser that is starved of CPU drops sound by itself, so real-time checks may try again."""


@pytest.fixture(scope="module")
def speech():
    return librivox()[1]


@pytest.fixture(scope="module")
def browser(speech, tmp_path_factory):
    need("chromium")
    need("ip", "iproute2")
    speech.resample(48000).save(file := tmp_path_factory.mktemp("speech") / "speech.wav")
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(chrome.own_network())
        except PermissionError:
            unavailable("needs root, to make a network namespace")
        yield stack.enter_context(chrome.chromium(file))


@pytest.fixture
def page(browser):
    """A phone. Any script error or breach of the security policy fails the test."""
    with browser.new_context(
        permissions=["microphone"],
        viewport={"width": 390, "height": 750},
        has_touch=True,
        ignore_https_errors=True,
    ) as context:
        page, problems = context.new_page(), []
        page.on("pageerror", problems.append)
        page.on("console", lambda line: "Security" in line.text and problems.append(line.text))
        page.add_init_script(
            "const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);"
            "navigator.mediaDevices.getUserMedia = async (c) => window.microphone = await open(c);"
        )
        yield page
        assert not problems


@contextlib.contextmanager
def group(page, name="Bob", **policy):
    """Yield the server and another member, once the page can talk to them."""
    with (
        threaded(serve(port=0, policy=Policy(**policy))) as (server, _),
        threaded(web.serve(server.address, port=0)) as (gateway, _),
        sync.connect(server.address, name=name) as other,
    ):
        page.goto(gateway.url)
        expect(button(page)).to_be_enabled()
        yield server, other


def button(page):
    return page.get_by_role("button", name="Hold to talk")


def shows(page, text):
    expect(page.get_by_text(text).first).to_be_visible()


def touch(page, kind):
    box = page.locator("#talk").bounding_box()
    points = [{"x": box["x"] + 100, "y": box["y"] + 100}] if kind == "touchStart" else []
    if not hasattr(page, "fingers"):
        page.fingers = page.context.new_cdp_session(page)
    page.fingers.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


def microphone_closes(page):
    wait_for(lambda: not page.evaluate("microphone.getTracks()[0].enabled"), "a closed microphone")


def eventually(attempt, good):
    results = []
    while not (results and good(results[-1])):
        assert len(results) < ATTEMPTS, results
        results.append(attempt())


def seconds_at(hertz, audio):
    pieces = [piece for piece in frames(audio, 0.01) if piece.samples.std() > 300]
    return sum(piece.duration for piece in pieces if abs(pitch(piece) - hertz) <= 100)


def marked(middle):
    """Sound that begins and ends with a tenth of a second that can be told from the rest."""
    return Audio.join([tone(0.1, 600, 48000), tone(middle, 1200, 48000), tone(0.1, 2400, 48000)])


def has_both_ends(seconds):
    return min(seconds) >= 0.085


def test_speech_reaches_poc_listen_and_comes_back(page, speech, tmp_path):
    def up():
        page.keyboard.down("Space")
        page.wait_for_timeout(2000 * speech.duration + 300)  # The microphone's file goes round.
        page.keyboard.up("Space")
        return intelligibility(speech, Audio.from_file(listen.stdout.readline().strip()))

    def down():
        chrome.start_recording(page)
        assert poc("say", address, tmp_path / "speech.wav").returncode == 0
        shows(page, "Nobody is talking")
        page.wait_for_timeout(500)
        return intelligibility(speech, chrome.stop_recording(page))

    speech.save(tmp_path / "speech.wav")
    with (
        server_process() as address,
        running(*POC, "web", address, "--port", 0, stderr=subprocess.DEVNULL) as gateway,
        running(*POC, "listen", address, "--name", "Scribe", "--record", tmp_path) as listen,
    ):
        page.goto(url := gateway.stdout.readline().split()[-1])
        expect(button(page)).to_be_enabled()
        shows(page, "Scribe")
        eventually(up, lambda score: score > 0.9)
        eventually(down, lambda score: score > 0.9)
        loaded = page.evaluate("performance.getEntriesByType('resource').map((each) => each.name)")
        assert loaded and all(name.startswith(url) for name in loaded)


def test_the_first_and_last_words_arrive_both_ways_and_again_in_a_replay(page):
    def up():
        page.wait_for_timeout(1200)  # Until the page has stopped sending altogether.
        page.evaluate(
            """async (samples) => {
              const key = (kind) => document.body.dispatchEvent(
                new KeyboardEvent(kind, { code: "Space", bubbles: true }));
              const spoken = speak(samples);
              key("keydown");
              await spoken;
              key("keyup");
            }""",
            marked(0.8).samples.tolist(),
        )
        audio = next(bob.bursts(timeout=30)).audio()
        return seconds_at(600, audio), seconds_at(2400, audio)

    def played(start):
        chrome.start_recording(page)
        start()
        shows(page, "Nobody is talking")
        page.wait_for_timeout(600)
        audio = chrome.stop_recording(page)
        return seconds_at(600, audio), seconds_at(2400, audio)

    def replay():
        page.get_by_role("button", name="Replay Bob").first.click()
        shows(page, "Replaying Bob")

    page.add_init_script(chrome.SCRIPTED_MICROPHONE)
    with group(page) as (_, bob):
        eventually(up, has_both_ends)
        eventually(lambda: played(lambda: bob.say(marked(1.5))), has_both_ends)
        eventually(lambda: played(replay), has_both_ends)


def test_a_quiet_and_a_loud_microphone_arrive_alike(page, speech):
    def arrives_at(decibels):
        wave = speech.resample(48000).samples
        wave = wave * (32768 * 10 ** (decibels / 20) / wave.std())
        page.keyboard.down("Space")
        page.evaluate("(samples) => speak(samples)", wave.clip(-32767, 32767).astype(int).tolist())
        page.keyboard.up("Space")
        powers = [piece.samples.var() for piece in frames(next(bob.bursts(timeout=30)).audio())]
        return 10 * np.log10(np.mean(sorted(powers)[-100:]))

    page.add_init_script(chrome.SCRIPTED_MICROPHONE)
    with group(page) as (_, bob):
        assert abs(arrives_at(-46) - arrives_at(-16)) < 6


def test_every_way_of_letting_go_frees_the_floor_and_closes_the_microphone(page):
    def mouse_down():
        button(page).hover()
        page.mouse.down()

    def mouse_up_elsewhere():
        page.mouse.move(5, 5)
        page.mouse.up()

    def hide():
        page.evaluate(
            """Object.defineProperty(document, "hidden", { value: true, configurable: true });
            document.dispatchEvent(new Event("visibilitychange"));
            delete document.hidden;"""
        )

    def freeze():
        """The page's script stops, and its sound does not."""
        page.evaluate("for (const end = Date.now() + 2500; Date.now() < end; );")

    space, finger = lambda: page.keyboard.down("Space"), lambda: touch(page, "touchStart")
    with group(page, max_talk=None) as (server, _):
        for press, let_go in (
            (finger, lambda: touch(page, "touchEnd")),
            (finger, lambda: touch(page, "touchCancel")),
            (mouse_down, mouse_up_elsewhere),
            (space, lambda: page.keyboard.up("Space")),
            (space, lambda: page.evaluate("dispatchEvent(new Event('blur'))")),
            (space, hide),
            (space, freeze),
        ):
            microphone_closes(page)
            press()
            shows(page, "You are on air")
            assert server.talker and page.evaluate("microphone.getTracks()[0].enabled")
            let_go()
            wait_for(lambda: server.talker is None, "a free floor")
            microphone_closes(page)
            expect(button(page)).to_have_attribute("aria-pressed", "false")
            page.keyboard.up("Space")
            shows(page, "Nobody is talking")
        space()
        shows(page, "You are on air")
        page.goto(f"{page.url}icon.svg")
        wait_for(lambda: server.talker is None and len(server.members) == 1, "the visitor to leave")


def test_the_queue_the_time_left_and_a_lost_turn_are_shown_and_names_stay_text(page):
    with group(page, MARKUP, max_talk=3, end_of_media=60) as (_, other):
        other.press()
        shows(page, f"{MARKUP} is talking")
        page.keyboard.down("Space")
        shows(page, "You are next")
        other.release()
        expect(page.locator("#detail")).to_contain_text(" left")
        shows(page, "You reached the talk time limit.")
        microphone_closes(page)
        page.keyboard.down("Space")  # The key repeats.
        expect(button(page)).to_have_attribute("aria-pressed", "false")
        expect(page.locator("#members")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 0


def test_one_who_cannot_hold_a_button_may_tap_it(page):
    with group(page) as (server, _):
        page.locator("#open-settings").click()
        page.get_by_label("Your name").fill("Ann Lee")
        page.get_by_label("Tap to start and stop").check()
        page.get_by_role("button", name="Done").click()
        shows(page, "Ann Lee (you)")
        page.get_by_role("button", name="Tap to talk").dispatch_event("click")
        wait_for(lambda: str(server.talker) == "Ann Lee")
        page.get_by_role("button", name="Tap to stop").dispatch_event("click")
        wait_for(lambda: server.talker is None)


def test_without_a_microphone_one_can_still_listen(page):
    page.context.clear_permissions()
    with (
        threaded(serve(port=0)) as (server, _),
        threaded(web.serve(server.address, port=0)) as (gateway, _),
        sync.connect(server.address, name="Bob") as bob,
    ):
        page.goto(gateway.url)
        shows(page, "so you can only listen")
        expect(button(page)).to_be_disabled()
        bob.say(tone(0.3))
        expect(page.get_by_role("button", name="Replay Bob")).to_be_visible()


def test_a_phone_that_loses_its_network_comes_back_unkeyed_with_what_it_missed(page, tmp_path):
    def route(action):
        subprocess.run(["ip", "address", action, f"{chrome.ADDRESS}/24", "dev", "lan"], check=True)

    certificate(cert := tmp_path / "both.pem")
    with (
        threaded(serve(port=0)) as (server, _),
        threaded(web.serve(server.address, host=chrome.ADDRESS, port=0, cert=cert)) as (gateway, _),
        sync.connect(server.address, name="Bob") as bob,
    ):
        page.goto(gateway.url)
        expect(button(page)).to_be_enabled()
        visitors = gateway.visitors
        page.keyboard.down("Space")
        shows(page, "You are on air")
        route("del")
        try:
            wait_for(lambda: server.talker is None, "a free floor")
            shows(page, "You cannot hear the group")
            microphone_closes(page)
            bob.say(tone(0.5))
        finally:
            route("add")
            subprocess.run(["ip", "route", "add", "default", "dev", "lan"], check=True)
        shows(page, "You missed 1.")
        assert gateway.visitors == visitors and server.talker is None
        page.get_by_role("button", name="Missed").click()
        expect(page.get_by_text("Missed", exact=True)).to_be_hidden()


def test_the_page_finds_a_restarted_gateway(page):
    with threaded(serve(port=0)) as (server, _):
        with threaded(web.serve(server.address)) as (gateway, _):
            page.goto(gateway.url)
            expect(button(page)).to_be_enabled()
        shows(page, "The gateway is out of reach.")
        expect(button(page)).to_be_disabled()
        with threaded(web.serve(server.address)):
            expect(button(page)).to_be_enabled()


def test_a_member_logs_in_is_alerted_and_is_told_why_they_are_out(page):
    with (
        threaded(sip.serve(port=0, directory=TEAM)) as (server, call),
        threaded(web.serve(ops := f"sip:ops@{server.address}", port=0)) as (gateway, _),
        sync.connect(ops, user="bob", password="berry") as bob,
    ):
        page.goto(gateway.url)
        page.get_by_label("User name").fill("ann")
        page.get_by_label("Password").fill("a wrong one")
        page.get_by_role("button", name="Log in").click()
        shows(page, "password is wrong")
        page.get_by_label("Password").fill("apple")
        page.get_by_role("button", name="Log in").click()
        shows(page, "Ann (you)")
        assert "apple" not in page.evaluate("JSON.stringify(localStorage)")

        page.locator("#open-settings").click()
        page.get_by_role("button", name="Log out").click()
        wait_for(lambda: not gateway.visitors, "the visitor to leave")
        assert page.evaluate("microphone.getTracks()[0].readyState") == "ended"
        page.goto(f"{page.url}icon.svg")
        page.goto(f"{gateway.url}#user=ann&password=apple")
        shows(page, "Ann (you)")
        assert page.url == gateway.url

        bob.alert("ann", text=MARKUP)
        shows(page, f"bob asks you to call back. {MARKUP}")
        page.get_by_role("button", name="Dismiss").click()
        expect(page.get_by_text("call back")).to_be_hidden()

        users = TEAM.users | {"ann": sip.User("changed")}
        call(lambda: server.reload(sip.Directory(users=users, groups=TEAM.groups)))
        shows(page, "Your password has been changed")
        page.get_by_role("button", name="Join again").click()
        shows(page, "password is wrong")


def test_a_stun_server_that_is_named_is_asked_by_both_ends(page):
    askers = set()

    class Stun(socketserver.BaseRequestHandler):
        def handle(self):
            data, socket = self.request
            request = stun.parse_message(data)
            reply = stun.Message(stun.Method.BINDING, stun.Class.RESPONSE, request.transaction_id)
            reply.attributes["XOR-MAPPED-ADDRESS"] = ("192.0.2.7", self.client_address[1])
            askers.add(self.client_address)
            socket.sendto(bytes(reply), self.client_address)

    with socketserver.UDPServer((chrome.ADDRESS, 3478), Stun) as ours:
        threading.Thread(target=ours.serve_forever, daemon=True).start()
        with (
            threaded(serve(port=0)) as (server, _),
            threaded(web.serve(server.address, port=0, stun=chrome.ADDRESS)) as (gateway, _),
        ):
            page.goto(gateway.url)
            expect(button(page)).to_be_enabled()
        ours.shutdown()
    assert len(askers) >= 2


def test_the_demos_parrot_answers(page):
    with running(*POC, "demo", "--web") as demo:
        page.goto(re.search(r"http://\S+/", demo.stdout.readline())[0])
        expect(button(page)).to_be_enabled()
        page.keyboard.down("Space")
        shows(page, "You are on air")
        page.wait_for_timeout(1000)
        page.keyboard.up("Space")
        expect(page.get_by_role("button", name="Replay Parrot")).to_be_visible()
