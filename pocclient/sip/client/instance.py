"""The name by which a server knows a client again after a crash (RFC 5626's +sip.instance).

Two clients that run at once must differ, and one that starts again should not. So each takes the
lowest free number for its purpose, and holds it by a lock that the system drops when it dies.
"""

import contextlib
import functools
import os
import secrets
import socket
import sys
import threading
import uuid
import zlib
from pathlib import Path

import platformdirs

from ...net import environment

MAX_NUMBERS = 64
_SECRET_BYTES = 32
_held: set[int] = set()
"""A process is never refused its own locks, so it must keep count itself."""
_guard = threading.Lock()


class Instance:
    """`purpose` tells apart clients that must never take each other's place."""

    def __init__(self, purpose: str) -> None:
        world = environment.current.get()
        self.id = uuid.UUID(int=world.random.getrandbits(128), version=4)
        self._lock: tuple[int, int] | None = None
        with _guard, contextlib.suppress(OSError):
            if world.keeps_state:
                self._claim(purpose)

    def release(self) -> None:
        with _guard, contextlib.suppress(OSError):
            lock, self._lock = self._lock, None
            if lock:
                _held.discard(lock[1])
                _lock_byte(*lock, wanted=False)

    def _claim(self, purpose: str) -> None:
        file, secret = _open(platformdirs.user_state_path("pocclient") / "instance")
        first = _SECRET_BYTES + zlib.crc32(purpose.encode()) % (1 << 24) * MAX_NUMBERS
        for byte in range(first, first + MAX_NUMBERS):
            with contextlib.suppress(OSError):
                if byte not in _held:
                    _lock_byte(file, byte, wanted=True)
                    _held.add(byte)
                    self._lock = (file, byte)
                    self.id = uuid.uuid5(uuid.NAMESPACE_OID, f"{secret} {purpose} {byte}")
                    return


@functools.cache
def _open(path: Path) -> tuple[int, str]:
    """The file stays open, since closing it anywhere would drop all of this process's locks."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
    if os.fstat(file).st_size < _SECRET_BYTES:
        os.write(file, secrets.token_hex(_SECRET_BYTES // 2).encode())
    os.lseek(file, 0, os.SEEK_SET)
    # Boards that were flashed from one image share the secret, but not their name and MAC.
    return file, f"{os.read(file, _SECRET_BYTES).hex()} {socket.gethostname()} {_hardware()}"


def _hardware() -> list[str]:
    """The addresses that the network cards were made with, where the system says."""
    found = []
    for card in Path("/sys/class/net").glob("*/device"):
        with contextlib.suppress(OSError):
            if (card.parent / "addr_assign_type").read_text().strip() == "0":
                found.append((card.parent / "address").read_text())
    return sorted(found)


def _lock_byte(file: int, byte: int, *, wanted: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        os.lseek(file, byte, os.SEEK_SET)
        msvcrt.locking(file, msvcrt.LK_NBLCK if wanted else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB if wanted else fcntl.LOCK_UN, 1, byte)
