"""What a speaker has yet to play. It has no device, clock or thread."""

import math

import numpy as np

from ..audio.resample import NO_SAMPLES, Samples
from ..rtp.pauses import SILENCE, PauseDetector, level

BLOCK = 0.020
MAX_SECONDS = 15
_WIDER = 0.010
_MAX_WIDENING = 0.080
_WARY_SECONDS = 20
"""A gap shows that the machine is busy, so each widens the cushion until this long after it."""
_SPARE_SECONDS = 0.5
"""What the card never needed in this long is needless delay."""
_MIN_SPARE = 0.004
_BACKLOG = 0.25
"""What waits beyond this is needless at once: frames came in a heap, as after a suspend."""
_END_GAP = 0.1
"""A gap this long is the end of a stream."""


class SpeakerQueue:
    """A live stream, and one whole sound to mix over it, on their way to a sound card.

    The stream is handed over as it comes, `cushion` seconds before the card needs it, so the
    card's own buffer, of `capacity` seconds, is the only place where it waits.
    """

    def __init__(self, rate: int, cushion: float, capacity: float) -> None:
        self.rate = rate
        self.gaps = 0
        """How often the stream was interrupted in the middle of sound."""
        self.dry_at = -math.inf
        """When the card will have played all that it was given."""
        self._cushion, self._capacity = cushion, capacity
        self._widening, self._widened_at = 0.0, -math.inf
        self._speech = bytearray()
        self._overlay = self._last_speech = NO_SAMPLES
        self._streaming = self._continuing = False
        """Whether the last block was of the stream, and whether it followed straight on."""
        self.stream_ends_at = -math.inf
        self._pauses = PauseDetector()
        self._spare, self._least_lead, self._measured_at = 0.0, 0.0, -math.inf

    @property
    def is_empty(self) -> bool:
        return not (self._speech or len(self._overlay))

    def add(self, samples: Samples, now: float) -> None:
        """The next frame of the stream."""
        self._speech += self._trim(samples, now).tobytes()
        del self._speech[: -2 * MAX_SECONDS * self.rate]

    def overlay(self, samples: Samples) -> None:
        self._overlay = samples

    def take(self, now: float, *, or_silence: bool = False) -> Samples | None:
        """The next block for the card, if it should have one now. Follow it with `written`."""
        count = round(BLOCK * self.rate)
        if self._speech:
            block, self._streaming = self._take_speech(count, now), True
        elif self._streaming and now < self.dry_at:
            return None  # The next frame would have to wait behind anything else.
        elif len(self._overlay) or or_silence:
            block, self._streaming, self._continuing = np.zeros(count, np.int16), False, False
        else:
            return None
        self.dry_at = max(self.dry_at, now) + len(block) / self.rate
        return self._mix(block) if len(self._overlay) else block

    def written(self, now: float, *, ran_dry: bool, is_full: bool) -> None:
        """The card has the block. What it did corrects our reckoning of its clock."""
        self.dry_at = min(self.dry_at, now + self._capacity)
        if is_full:
            self.dry_at = max(self.dry_at, now + self._capacity - BLOCK / 2)
        if ran_dry and self._continuing:
            self._interrupted(now)
            self.dry_at = now + BLOCK
            self._speech[:0] = bytes(2 * round(self._wanted_lead(now) * self.rate))
        if self._streaming:
            self.stream_ends_at = self.dry_at

    def _take_speech(self, count: int, now: float) -> Samples:
        block = np.frombuffer(self._speech[: 2 * count], np.int16)
        del self._speech[: 2 * count]
        self._continuing = self._streaming and now < self.dry_at
        if not self._continuing:
            if now < self.stream_ends_at + _END_GAP:
                self._interrupted(now)
            self._spare = self._least_lead = 0.0
            missing = self._wanted_lead(now) - max(0.0, self.dry_at - now)
            block = np.pad(block, (max(0, round(missing * self.rate)), 0))
        self._last_speech = block
        return block

    def _interrupted(self, now: float) -> None:
        if level(self._last_speech) > SILENCE:
            self.gaps += 1
            self._widening = min(_MAX_WIDENING, self._wanted_lead(now) - self._cushion + _WIDER)
            self._widened_at = now

    def _wanted_lead(self, now: float) -> float:
        return self._cushion + (self._widening if now < self._widened_at + _WARY_SECONDS else 0.0)

    def _trim(self, samples: Samples, now: float) -> Samples:
        """Take needless delay out in pauses: a hiccup or a slow sound card clock leaves some."""
        lead = max(0.0, self.dry_at - now) + len(self._speech) / 2 / self.rate
        self._least_lead = min(self._least_lead, lead)
        if now > self._measured_at + _SPARE_SECONDS:
            self._spare = self._least_lead - self._wanted_lead(now)
            self._least_lead, self._measured_at = lead, now
        self._spare = max(self._spare, lead - _BACKLOG)
        if self._spare < _MIN_SPARE:
            self._pauses.skip()
            return samples
        self._pauses.add(level(samples), len(samples) / self.rate)
        cut = min(round(self._spare * self.rate), len(samples)) if self._pauses.in_pause else 0
        self._spare -= cut / self.rate
        self._least_lead -= cut / self.rate
        return samples[cut:]

    def _mix(self, block: Samples) -> Samples:
        part, self._overlay = self._overlay[: len(block)], self._overlay[len(block) :]
        mixed = block.astype(np.int32)
        mixed[: len(part)] += part
        return mixed.clip(-32768, 32767).astype(np.int16)
