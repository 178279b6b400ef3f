"""Users at their buttons, and watchers of the wire that know nothing of the machines."""

import itertools

import numpy as np

from pocclient import Audio, tbcp
from pocclient.audio.codecs import DIRECT_RTX
from pocclient.rtp import packets
from pocclient.session.inside import driver_of
from tests.support.sessions import now

PTIME = 0.2
OPTIONS = {"codec": "pcmu", "ptime": round(1000 * PTIME)}
RESENT = DIRECT_RTX[0]
_HALF = 80
# Loud, and each the middle of a step of PCMU. Its top bit is the sign, so the wire shows whether
# the button was down. The two halves of every 20 ms spell a serial number.
_LEVELS = [((2 * step + 33 << segment) - 33) * 4 for segment in (5, 6) for step in range(16)]
_SPEECH = np.repeat(np.array(list(itertools.product(_LEVELS, _LEVELS)), np.int16), _HALF)
MEANT = [Audio(_SPEECH[at : at + 1600], 8000) for at in range(0, len(_SPEECH), 1600)]
OVERHEARD = Audio(-MEANT[0].samples, 8000)


class Broken(AssertionError):
    pass


def check(condition, promise):
    if not condition:
        raise Broken(promise)


def serial_of(payload):
    """Louder is a lower code, so this rises as MEANT does."""
    return -(payload[0] << 8 | payload[_HALF])


class Client:
    def __init__(self, session, violations):
        self.session = session
        self.down = False
        self.turns = []
        self._violations = violations
        self._granted = False
        self._barred_until = 0
        self._spoken = 0
        self._sent = set()
        self._link = driver_of(session).link
        self._link.tap = self._watch

    def press(self, priority="normal"):
        self.down = True
        outcome = self.session.press(priority)
        turn = self.session._turns.current
        if not self.turns or self.turns[-1][0] is not turn:
            self.turns.append((turn, outcome))

    def release(self):
        self.down = False
        self.session.release()

    def speak(self):
        """One packet's worth from a microphone that is always on."""
        self._spoken += self.down
        self.session.feed(MEANT[self._spoken] if self.down else OVERHEARD)

    def _watch(self, data, source, destination):
        outgoing = any(source == socket.address for socket in self._link.sockets)
        if not packets.is_rtcp(data):
            if outgoing:
                self._watch_audio(data)
        elif data[1] == 204:
            for message in packets.parse(data).messages:
                self._watch_floor(message, outgoing)

    def _watch_audio(self, data):
        if data[1] & 0x7F == RESENT:
            if (data[12:14], serial_of(data[14:])) not in self._sent:
                self._violations.append("a resend of audio that was never sent")
        elif self._granted and min(data[12], data[-1]) >= 0x80:
            self._sent.add((data[2:4], serial_of(data[12:])))
        else:
            self._violations.append("audio without a press and a grant")

    def _watch_floor(self, message, outgoing):
        if isinstance(message, tbcp.Granted | tbcp.Release):
            self._granted = not outgoing
        elif isinstance(message, tbcp.Revoke) and now() >= self._barred_until:
            self._barred_until = now() + message.retry_after
        elif isinstance(message, tbcp.Request):
            if now() < self._barred_until - 1e-6:
                self._violations.append("a Request while T12 runs")
            if self.session._turns.current.over:
                self._violations.append("a Request without a press")

    def forget_server(self):
        """What one server forbade does not bind the next."""
        self._barred_until = 0


class ServerWatcher:
    """Follows a direct server's own announcements, and holds its live relaying to them."""

    def __init__(self, address, violations):
        self._address = address
        self._violations = violations
        self._ssrcs = {}
        self._holder = None

    def __call__(self, datagram):
        data = datagram.data
        if datagram.source != self._address:
            if packets.is_rtcp(data):
                self._ssrcs[datagram.source] = data[4:8]
        elif not packets.is_rtcp(data):
            if data[8:12] != self._holder and data[1] & 0x7F != RESENT:
                self._violations.append("two talkers relayed at once")
        elif data[:2] == b"\x81\xcc":
            self._holder = self._ssrcs[datagram.destination]
        elif data[:2] == b"\x85\xcc":
            self._holder = None


def check_bursts(bursts):
    """Of all that one listener was given: nothing twice, and nothing out of order."""
    seen = set()
    for burst in bursts:
        reception, serials = burst._reception, []
        arrival = reception.after(None)
        while arrival:
            check(min(arrival.payload) >= 0x80, "heard what was said with the button up")
            serials.append((reception.ssrc, serial_of(arrival.payload)))
            arrival = reception.after(arrival.sequence)
        which = f"{burst}, late: {burst.late}"
        check(serials == sorted(serials), f"heard out of order in {which}")
        check(len(set(serials)) == len(serials), f"heard twice in {which}")
        check(seen.isdisjoint(serials), f"heard again in {which}")
        seen.update(serials)
