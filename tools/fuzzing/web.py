"""What a browser says to the gateway."""

import contextlib

from pocclient import ParseError
from pocclient.web import messages


def page(data: bytes) -> None:
    with contextlib.suppress(ParseError):
        messages.parse(data.decode(errors="replace"))


def seeds(target: str) -> list[bytes]:
    return [
        b'{"type": "join", "offer": "v=0", "name": "Ann", "user": "ann", "password": "\\u00e4"}',
        b'{"type": "press", "number": 1, "at": 1.5}',
        b'{"type": "replay", "burst": 3}',
    ]
