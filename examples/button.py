"""A talk button, without asyncio.   python examples/button.py HOST:PORT

Enter stands in for the button. With gpiozero it would be:
    button.when_pressed = lambda: session.press()
    button.when_released = lambda: session.release()
"""

import sys

import sounddevice

import pocclient

RATE = 48000


def main(target: str) -> None:
    with pocclient.sync.connect(target, name="Button", talk_limit=60) as session:

        def on_audio(data: bytes, *_: object) -> None:
            # Runs in the sound card's thread. Only what comes while pressed is sent.
            session.feed(pocclient.Audio.from_bytes(bytes(data), RATE))

        with sounddevice.RawInputStream(RATE, 960, channels=1, dtype="int16", callback=on_audio):
            print("Enter to talk, and again to stop.", flush=True)
            for count, _ in enumerate(sys.stdin):
                if count % 2 == 0:
                    print(session.press().result(), flush=True)
                else:
                    session.release()


if __name__ == "__main__":
    main(*sys.argv[1:])
