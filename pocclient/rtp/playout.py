"""Turns a burst's packets into sound on a clock, for the ear."""

from collections import deque

import numpy as np

from ..model import NEVER
from .decoding import NOTHING, STEP, TOLERANCE, Decoder, decode_from, recover
from .pauses import LOWEST_PITCH, PauseDetector, Samples, drop_period, level
from .reception import FADE, Arrival, Reception

FRAME = 0.020
MAX_EXCESS = 0.015
PATIENCE = 1.0
"""With more than MAX_EXCESS of needless delay for this long, stop waiting for a pause."""
FAR_BEHIND = 0.06
FAR_PATIENCE = 0.2
STALLED = 0.5
GENTLE_CUT = 0.05
FULL_CUT = 0.2
"""The share of speech left out when a little behind, and when far: at most 1.25 times the speed."""
MAX_CREDIT = 0.06
"""Cuts are saved up to this much, to be made where the sound is steady."""
CONCEALED = 0.045
"""A hole up to this long is made up at once. A longer one that can be repaired is waited for."""
REORDERED_REPAIRS = 0.045
SCATTERED_HOLES, SCATTERED_PACKETS = 6, 100
RAMP = 0.005
LATE_LEAD = 0.05


class Playout:
    """Call `pull()` whenever the clock reaches `due`, until `finished`.

    Each packet says when it should sound. Playout never throws speech away to get there: it waits
    for a packet that is late, and makes up the time, or takes more, in the next pause.
    """

    def __init__(self, reception: Reception, decoder: Decoder, now: float = -NEVER) -> None:
        self.due = max(reception.plays_from, reception.previous.at)
        self.finished = False
        self._shift = 0.0
        """A late burst has no moment of its own to get back to."""
        if reception.late:
            self.due = max(self.due, now) + LATE_LEAD
            self._shift = self.due - reception.plays_from
        self._reception = reception
        self._decoder = decoder
        self._pauses = PauseDetector()
        self._decoded = self._latest = NOTHING
        self._sequence: int | None = None
        self._position = 0.0
        """Where in the burst the last real audio ended."""
        self._filled = 0.0
        """What has been made up since then."""
        self._patient_to = reception.lowest
        """Up to this packet we are in a fade, and wait for every piece of it."""
        self._patient_until = -NEVER
        self._short_holes: deque[int] = deque(maxlen=SCATTERED_HOLES)
        self._hushed = False
        self._excess = self._behind_for = self._may_cut = 0.0

    def pull(self) -> Samples:
        """Return up to 20 ms of sound; none while waiting for the last stragglers."""
        if not len(self._decoded):
            self._decoded = self._produce()
        if self._may_cut > 0:
            self._hurry()
        count = round(FRAME * self._decoder.rate)
        samples, self._decoded = self._decoded[:count], self._decoded[count:]
        self.due += len(samples) / self._decoder.rate
        if self._behind_for:
            self._earn_cut(len(samples) / self._decoder.rate)
        return samples

    def _produce(self) -> Samples:
        reception = self._reception
        if self._sequence is None and reception.awaits(None):
            self.due += STEP
            self._shift += STEP * reception.late
            return NOTHING
        while packet := reception.after(self._sequence):
            samples = self._bridge_to(packet)
            if samples is None:
                samples = self._play(packet)
            if len(samples):
                return samples
        return self._starve()

    def _starve(self) -> Samples:
        reception = self._reception
        if reception.awaits(reception.highest) or (
            reception.ended_at > self.due and not reception.closed
        ):
            return self._fill(STEP)
        if reception.closed or (self.due > reception.heard_out_at and not reception.mending):
            self.finished, reception.behind = True, 0.0
            if reception.late or self._excess > FAR_BEHIND:
                reception.finish.at = max(reception.finish.at, self.due)
        self.due += STEP
        self._filled += STEP
        return NOTHING

    def _bridge_to(self, packet: Arrival) -> Samples | None:
        """What must sound before `packet`, or None if it is next."""
        if self._sequence is None:
            return None
        early = packet.play_at + self._shift - self.due
        gap = packet.start - self._position
        if not packet.lost or gap < TOLERANCE:
            silent = gap > TOLERANCE or self._pauses.in_pause
            return self._fill(min(STEP, early)) if silent and early > TOLERANCE else None
        if self._reception.awaits(self._sequence, packet.sequence) and self._waits(packet, gap):
            return self._fill(STEP)
        if early > gap + TOLERANCE:
            # Not overdue yet: waiting is what the margin is for.
            return self._fill(STEP)
        unfilled = gap - self._filled
        frame = gap / packet.lost
        if unfilled < frame + TOLERANCE and (unfilled > frame - TOLERANCE or early > TOLERANCE):
            recovered = recover(self._decoder, packet)
            if recovered is not None:
                self._sequence, self._position = packet.sequence - 1, packet.start
                return recovered
        # Even far behind, a short hole is bridged: cutting it out would be heard.
        if unfilled > TOLERANCE and (early > -2 * FRAME or gap < CONCEALED):
            return self._fill(min(STEP, unfilled))
        return None

    def _waits(self, following: Arrival, gap: float) -> bool:
        """Whether to wait for the repair of the hole before a packet."""
        rebuilt = gap / following.lost if self._decoder.can_recover(following.payload) else 0.0
        # Repairs overtake each other, and what is late already can wait a moment more.
        if max(gap, self._filled) > FADE or self._excess > STALLED or self._reception.late:
            self._patient_to = max(self._patient_to, following.sequence)
        if gap - rebuilt <= CONCEALED:
            if following.sequence not in self._short_holes:
                self._short_holes.append(following.sequence)
        elif not self._loses_at_random(following.sequence):
            self._patient_until = self.due + REORDERED_REPAIRS
        return following.sequence <= self._patient_to or self.due < self._patient_until

    def _loses_at_random(self, sequence: int) -> bool:
        """Then a longer hole is no fade, and stopping for it would disturb more than it mends."""
        holes = self._short_holes
        return len(holes) == SCATTERED_HOLES and sequence - holes[0] < SCATTERED_PACKETS

    def _play(self, packet: Arrival) -> Samples:
        rate = self._decoder.rate
        position = packet.start if self._sequence is None else self._position
        resumes = self._hushed and not packet.lost and self._decoder.return_to_mark()
        samples, self._position = decode_from(self._decoder, packet, position)
        seconds = len(samples) / rate
        self._sequence, self._filled = packet.sequence, 0.0
        before, self._latest = self._latest, samples
        if self._hushed and len(samples):
            # Fade in over what was last heard, so that the sound that was cut comes whole.
            run_up = before[-round(FRAME * rate) :] if resumes else NOTHING
            self._hushed, samples = False, _ramp(np.concatenate([run_up, samples]), rate)
        excess = self.due + len(self._decoded) / rate - packet.play_at - self._shift
        self._excess = excess
        self._reception.behind = excess if excess > FAR_BEHIND else 0.0
        if abs(excess) > TOLERANCE and seconds:
            self._pauses.add(level(samples), seconds)
        else:
            self._pauses.skip()
        if excess > MAX_EXCESS:
            self._behind_for += seconds
        else:
            self._behind_for = self._may_cut = 0.0
        if excess > TOLERANCE and self._pauses.in_pause:
            # From the front: the end of a quiet frame may hold the start of a word.
            return samples[round(min(excess, seconds - TOLERANCE) * rate) :]
        return samples

    def _earn_cut(self, played: float) -> None:
        far = self._excess > FAR_BEHIND and self._reception.repairable
        if self._behind_for > (FAR_PATIENCE if far else PATIENCE) and not self._filled:
            share = FULL_CUT if far else GENTLE_CUT
            self._may_cut = min(MAX_CREDIT, self._may_cut + played * share / (1 - share))

    def _hurry(self) -> None:
        """Leave out one pitch period, for speech with no pause to shorten."""
        rate = self._decoder.rate
        while len(self._decoded) < 2 * rate // LOWEST_PITCH and not self._filled:
            packet = self._reception.after(self._sequence)
            if packet is None or packet.lost or packet.start > self._position + TOLERANCE:
                break
            following = self._play(packet)
            self._decoded = np.concatenate([self._decoded, following])
        if self._may_cut > 0 and not self._filled:
            shorter = drop_period(self._decoded, rate, 1 - (self._may_cut / MAX_CREDIT) ** 2)
            self._may_cut -= (len(self._decoded) - len(shorter)) / rate
            self._decoded = shorter

    def _fill(self, seconds: float) -> Samples:
        """Make up sound. Where the real thing may still come, that soon fades to silence."""
        rate = self._decoder.rate
        count = round(seconds * rate)
        if not self._filled:
            self._decoder.mark()
        self._filled += seconds
        self._shift += seconds * self._reception.late
        if self._hushed:
            return np.zeros(count, np.int16)
        samples = self._decoder.conceal(count)
        bridged = FADE if self._loses_at_random(self._sequence or 0) else CONCEALED
        if self._filled > bridged and self._reception.repairable:
            self._hushed = True
            return _ramp(samples[::-1], rate)[::-1]
        return samples


def _ramp(samples: Samples, rate: int) -> Samples:
    gain = np.minimum(1.0, np.arange(len(samples)) / (RAMP * rate))
    return (samples * gain).astype(np.int16)
