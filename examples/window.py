"""A window with a hold-to-talk button.   python examples/window.py HOST:PORT"""

import sys
import tkinter as tk

from pocclient import State
from pocclient.radio import Radio, Status


def describe(status: Status) -> str:
    channel = status.channel
    if channel.state is State.HAS_PERMISSION:
        return "On air"
    if channel.state is State.RECONNECTING:
        return "Reconnecting"
    if channel.state is State.CLOSED:
        return f"Closed. {channel.error or ''}"
    if status.keyed:
        return "Waiting for the floor"
    if channel.talker:
        return f"{channel.talker} is talking"
    return "Free" if status.can_talk else "No microphone"


def main(target: str) -> None:
    with Radio(target, name="Window") as radio:
        window = tk.Tk()
        window.title("Radio")
        label = tk.Label(window, width=30, wraplength=240)
        label.pack(pady=12)
        button = tk.Button(window, text="Hold to talk", height=5)
        button.pack(fill="both", expand=True, padx=12, pady=(0, 12))
        button.bind("<ButtonPress-1>", lambda _: radio.press())
        button.bind("<ButtonRelease-1>", lambda _: radio.release())
        # A window that loses the focus may never see the button come up.
        window.bind("<FocusOut>", lambda _: radio.release())

        def refresh() -> None:
            label["text"] = describe(radio.status)
            window.after(100, refresh)

        refresh()
        window.mainloop()


if __name__ == "__main__":
    main(*sys.argv[1:])
