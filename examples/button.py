"""A two-way radio with a button, here the Enter key.   python examples/button.py HOST:PORT"""

import sys

from pocclient.radio import Radio

with Radio(sys.argv[1], name="Button") as radio:
    # With gpiozero: button.when_pressed, button.when_released = radio.press, radio.release
    print("Enter to talk, and again to stop.", flush=True)
    for _ in sys.stdin:
        if radio.status.keyed:
            radio.release()
        else:
            print(radio.press().result(), flush=True)
