"""Make docs/howto/phone.png: `python -m tools.web_screenshot`, as root."""

import contextlib
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import ViewportSize, expect

from pocclient import sync

from .browser import chromium, own_network

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "cli" / "samples"


def main() -> None:
    with contextlib.ExitStack() as stack:

        def poc(*words: str) -> str:
            """Start a command, and return the address that it prints."""
            command = [sys.executable, "-m", "pocclient_cli", *words, "--port", "0"]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.terminate)
            assert process.stdout is not None
            return process.stdout.readline().decode().split()[-1]

        stack.enter_context(own_network())
        address = poc("serve")
        url = poc("web", address, "--title", "Night shift")
        base, rover = (
            stack.enter_context(sync.connect(address, name=n)) for n in ("Base", "Rover")
        )
        page = stack.enter_context(chromium()).new_page(
            permissions=["microphone"],
            viewport=ViewportSize(width=390, height=760),
            device_scale_factor=0.8,
            is_mobile=True,
            has_touch=True,
            color_scheme="dark",
        )
        page.goto(url)
        expect(page.get_by_role("button", name="Hold to talk")).to_be_enabled(timeout=30_000)
        base.say(SAMPLES / "call.flac")
        with rover.talk() as floor:
            floor.write(SAMPLES / "end.flac")
            expect(page.get_by_text("Rover is talking")).to_be_visible()
            page.screenshot(path=ROOT / "docs" / "howto" / "phone.png")


if __name__ == "__main__":
    main()
