"""A program in a pseudo-terminal, with a screen that can be read."""

import contextlib
import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import termios
import threading
from collections.abc import Mapping, Sequence

import pyte

_KITTY = re.compile(rb"\x1b\[[?<>][0-9]*u")


class Terminal:
    """With `kitty`, it answers the keyboard protocol's query, as kitty would."""

    def __init__(
        self,
        command: Sequence[str],
        environment: Mapping[str, str],
        *,
        kitty: bool = False,
    ) -> None:
        self.screen = pyte.Screen(80, 24)
        self.output = b""
        self._stream = pyte.ByteStream(self.screen)
        self._kitty = kitty
        self._lock = threading.Lock()
        self._hanging_up = False
        self._master, self._slave = pty.openpty()
        self.resize(80, 24)
        self._modes = termios.tcgetattr(self._slave)
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *command],
            stdin=self._slave,
            stdout=self._slave,
            stderr=self._slave,
            env={**environment, "TERM": "xterm-256color", "LC_ALL": "C.UTF-8"},
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *exception: object) -> None:
        self.process.kill()
        self.process.wait()
        self.hang_up()
        os.close(self._slave)

    @property
    def text(self) -> str:
        with self._lock:
            # Not screen.display, which fails on half of a wide character.
            rows = (self.screen.buffer[y] for y in range(self.screen.lines))
            return "\n".join(
                "".join(row[x].data for x in range(self.screen.columns)) for row in rows
            )

    @property
    def modes_restored(self) -> bool:
        pairs = ((b"?1049h", b"?1049l"), (b"?1004h", b"?1004l"), (b"[>11u", b"[<u"))
        switched_off = all(self.output.rfind(on) <= self.output.rfind(off) for on, off in pairs)
        return switched_off and termios.tcgetattr(self._slave) == self._modes

    def type(self, keys: str) -> None:
        os.write(self._master, keys.encode())

    def resize(self, columns: int, rows: int) -> None:
        with self._lock:
            self.screen.resize(rows, columns)
        fcntl.ioctl(self._master, termios.TIOCSWINSZ, struct.pack("HHHH", rows, columns, 0, 0))

    def stop_output(self) -> None:
        """As when a remote link stalls: the program's writes block."""
        termios.tcflow(self._slave, termios.TCOOFF)

    def hang_up(self) -> None:
        if not self._hanging_up:
            self._hanging_up = True
            self._reader.join()
            os.close(self._master)

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            while not self._hanging_up:
                if not select.select([self._master], [], [], 0.02)[0]:
                    continue
                data = os.read(self._master, 65536)
                if self._kitty and b"\x1b[?u" in data:
                    self.type("\x1b[?0u")
                with self._lock:
                    self._stream.feed(_KITTY.sub(b"", data))
                    self.output += data
