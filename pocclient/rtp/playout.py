"""Turns a burst's packets into sound: on a clock for the ear, or whole for a recording."""

from typing import Protocol

import numpy as np

from ..errors import ParseError
from .pauses import PauseDetector, Samples, drop_period, level
from .reception import MAX_SECONDS, Arrival, Reception

FRAME = 0.020
STEP = 0.010
"""Missing audio is made up in steps this long, in case it still arrives."""
TOLERANCE = 0.004
MAX_EXCESS = 0.015
PATIENCE = 1.0
"""With more than MAX_EXCESS of needless delay for this long, stop waiting for a pause."""

_NOTHING: Samples = np.zeros(0, np.int16)


class Decoder(Protocol):
    rate: int

    def decode(self, payload: bytes) -> Samples: ...
    def conceal(self, count: int) -> Samples: ...
    def recover(self, following: bytes) -> Samples | None: ...


class Playout:
    """Call `pull()` whenever the clock reaches `due`, until `finished`.

    Each packet says when it should sound. Playout never throws speech away to get there: it waits
    for a packet that is late, and makes up the time, or takes more, in the next pause.
    """

    def __init__(self, reception: Reception, decoder: Decoder) -> None:
        self.due = reception.plays_from
        self.finished = False
        self._reception = reception
        self._decoder = decoder
        self._pauses = PauseDetector()
        self._decoded = _NOTHING
        self._sequence: int | None = None
        self._position = 0.0
        """Where in the burst the last real audio ended."""
        self._filled = 0.0
        """What has been made up since then."""
        self._behind_for = 0.0

    def pull(self) -> Samples:
        """Return up to 20 ms of sound; none while waiting for the last stragglers."""
        if not len(self._decoded):
            self._decoded = self._produce()
        count = round(FRAME * self._decoder.rate)
        samples, self._decoded = self._decoded[:count], self._decoded[count:]
        self.due += len(samples) / self._decoder.rate
        return samples

    def _produce(self) -> Samples:
        while packet := self._reception.after(self._sequence):
            samples = self._bridge_to(packet)
            if samples is None:
                samples = self._play(packet)
            if len(samples):
                return samples
        return self._starve()

    def _starve(self) -> Samples:
        reception = self._reception
        if reception.ended_at > self.due and not reception.closed:
            return self._fill(STEP)
        self.finished = reception.closed or self.due > reception.heard_out_at
        self.due += STEP
        self._filled += STEP
        return _NOTHING

    def _bridge_to(self, packet: Arrival) -> Samples | None:
        """What must sound before `packet`, or None if it is next."""
        if self._sequence is None:
            return None
        early = packet.play_at - self.due
        gap = packet.start - self._position
        if packet.sequence == self._sequence + 1:
            silent = gap > TOLERANCE or self._pauses.in_pause
            return self._fill(min(STEP, early)) if silent and early > TOLERANCE else None
        if early > gap + TOLERANCE:
            # Not overdue yet: waiting is what the margin is for.
            return self._fill(STEP)
        unfilled = gap - self._filled
        frame = gap / (packet.sequence - self._sequence - 1)
        if unfilled < frame + TOLERANCE and (unfilled > frame - TOLERANCE or early > TOLERANCE):
            recovered = _recover(self._decoder, packet)
            if recovered is not None:
                self._sequence, self._position = packet.sequence - 1, packet.start
                return recovered
        if unfilled > TOLERANCE and early > -2 * FRAME:
            return self._fill(min(STEP, unfilled))
        return None

    def _play(self, packet: Arrival) -> Samples:
        rate = self._decoder.rate
        samples = _decode(self._decoder, packet)
        seconds = len(samples) / rate
        self._sequence, self._position, self._filled = packet.sequence, packet.start + seconds, 0.0
        excess = self.due - packet.play_at
        if abs(excess) > TOLERANCE:
            self._pauses.add(level(samples), seconds)
        else:
            self._pauses.skip()
        self._behind_for = self._behind_for + seconds if excess > MAX_EXCESS else 0.0
        if excess > TOLERANCE and self._pauses.in_pause:
            # From the front: the end of a quiet frame may hold the start of a word.
            return samples[round(min(excess, seconds - TOLERANCE) * rate) :]
        if self._behind_for > PATIENCE:
            self._behind_for -= 5 * FRAME
            count = round(FRAME * rate)
            return np.concatenate([drop_period(samples[:count], rate), samples[count:]])
        return samples

    def _fill(self, seconds: float) -> Samples:
        self._filled += seconds
        return self._decoder.conceal(round(seconds * self._decoder.rate))


def record(reception: Reception, decoder: Decoder) -> Samples:
    """The whole burst on the talker's own time line, with every packet that ever came."""
    parts: list[Samples] = []
    sequence: int | None = None
    position = 0.0
    room = 2 * MAX_SECONDS * decoder.rate
    while room > 0 and (packet := reception.after(sequence)):
        gap = round((packet.start - position) * decoder.rate)
        if sequence is not None and gap > 0:
            parts += _mend(decoder, gap, packet.sequence - sequence - 1, packet)
            room -= gap
        parts.append(_decode(decoder, packet))
        room -= len(parts[-1])
        sequence, position = packet.sequence, packet.start + len(parts[-1]) / decoder.rate
    return np.concatenate(parts)


def _mend(decoder: Decoder, gap: int, lost: int, following: Arrival) -> list[Samples]:
    """`gap` samples in place of `lost` packets, of which redundancy may bring back the last."""
    last = gap // lost if lost else 0
    parts = [decoder.conceal(gap - last)] if gap > last else []
    if last:
        recovered = _recover(decoder, following)
        if recovered is None:
            parts.append(decoder.conceal(last))
        else:
            parts.append(np.pad(recovered[-last:], (max(0, last - len(recovered)), 0)))
    return parts


def _decode(decoder: Decoder, packet: Arrival) -> Samples:
    try:
        return decoder.decode(packet.payload)
    except ParseError:
        return decoder.conceal(round(STEP * decoder.rate))


def _recover(decoder: Decoder, following: Arrival) -> Samples | None:
    try:
        return decoder.recover(following.payload)
    except ParseError:
        return None
