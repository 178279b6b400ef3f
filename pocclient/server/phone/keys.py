"""Key presses, as RTP events (RFC 4733) or in the body of a SIP INFO."""

import re
from collections import deque

from ...rtp.packets import RtpPacket, wrapped

KEYS = "0123456789*#"
_EVENT_LENGTH = 4
_LATE = 500
"""A packet that is numbered up to this far before the newest was overtaken by it."""
_SIGNAL = re.compile(rb"\s*(?:.*\bsignal\s*=\s*)?([0-9]{1,2}|[*#])(?:\s.*)?", re.I | re.DOTALL)


class KeyReader:
    """A press is sent many times over. It counts once, and never after a later press."""

    def __init__(self) -> None:
        self._seen: deque[tuple[int, int]] = deque(maxlen=16)
        self._newest: RtpPacket | None = None

    def read(self, packet: RtpPacket) -> str | None:
        """The key, if `packet` is the first news of its press."""
        press, newest = (packet.ssrc, packet.timestamp), self._newest
        if len(packet.payload) < _EVENT_LENGTH or press in self._seen:
            return None
        self._seen.append(press)
        if newest and newest.ssrc == packet.ssrc:
            step = wrapped(packet.sequence_number - newest.sequence_number, 16)
            if -_LATE < step < 0:
                return None
        self._newest = packet
        return _key(packet.payload[0])


def key_in_info(body: bytes) -> str | None:
    """The key of an application/dtmf-relay or application/dtmf body: `Signal=*`, `*` or `10`."""
    match = _SIGNAL.fullmatch(body[:200])
    if match is None:
        return None
    return _key(int(match[1])) if match[1].isdigit() else match[1].decode()


def _key(event: int) -> str | None:
    return KEYS[event] if event < len(KEYS) else None
