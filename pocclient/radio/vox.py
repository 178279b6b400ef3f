"""Keying by voice."""

from collections import deque

import numpy as np

from ..audio.pcm import Audio
from ..audio.speech import FRAME, Frame, SpeechDetector

PRE_ROLL = 0.25
"""Sent from before the sound began to rise: a word may begin with a faint hiss."""
MAX_HELD = 1.5

_BATCH = 3
_ATTACK = 4
_GAP = 6
"""Frames of speech with no more than this between them belong together."""
_STIR = 5.0
_MAX_STIR = 25
"""In noise, a first word may only stir the level, by this many dB and for this many frames."""
_SWING = 5.0
"""A syllable swells and fades by at least this many dB. A motor that has started stays level."""


class Vox:
    """Says when somebody speaks, and gives the audio to send, from before the first syllable.

    Speech counts only if it reaches `threshold` dBFS, where there is one. It is over after `hang`
    seconds without any.
    """

    def __init__(self, threshold: float | None = None, hang: float = 0.8) -> None:
        self.speaking = False
        self._threshold, self._hang = threshold, hang
        self._detector: SpeechDetector | None = None
        self._held: deque[Audio] = deque()
        self._held_for = 0.0
        self._onset: deque[float] = deque(maxlen=round(MAX_HELD / FRAME))
        """How far each frame of what may be a first word rose above the noise."""
        self._onset_frames = self._quiet_frames = self._stirred_frames = self._still_frames = 0

    def hear(self, audio: Audio) -> Audio | None:
        """Take the microphone's next block. Return what to send, if anything."""
        was_speaking = self.speaking
        for frame in self._frames(audio):
            self._follow(frame)
        if was_speaking:
            return audio
        self._held.append(audio)
        self._held_for += audio.duration
        frames = max(self._onset_frames, min(self._stirred_frames, self._onset_frames + _MAX_STIR))
        wanted = min(MAX_HELD, PRE_ROLL + (frames + _BATCH) * FRAME)
        while len(self._held) > 1 and self._held_for - self._held[0].duration >= wanted:
            self._held_for -= self._held.popleft().duration
        if not self.speaking:
            return None
        beginning = Audio.join(self._held)
        self._forget()
        return beginning

    def ignore(self, audio: Audio) -> None:
        """Take a block that must neither key nor be sent, as when our own speaker sounds."""
        self._frames(audio)
        self.speaking = False
        self._forget()

    def _frames(self, audio: Audio) -> list[Frame]:
        if self._detector is None or self._detector.rate != audio.rate:
            self._detector = SpeechDetector(audio.rate)
        return self._detector.hear(audio.samples.astype(np.float32), _BATCH)

    def _follow(self, frame: Frame) -> None:
        counts = frame.is_speech and (self._threshold is None or frame.level >= self._threshold)
        self._quiet_frames = 0 if counts else self._quiet_frames + 1
        self._still_frames = 0 if frame.rise >= _STIR else self._still_frames + 1
        self._stirred_frames = 0 if self._still_frames > _GAP else self._stirred_frames + 1
        if self.speaking:
            self.speaking = self._quiet_frames * FRAME < self._hang
        elif self._quiet_frames > _GAP:
            self._onset.clear()
            self._onset_frames = 0
        elif counts or self._onset:
            self._onset_frames += 1
            if counts:
                self._onset.append(frame.rise)
                self.speaking = self._is_a_syllable()

    def _is_a_syllable(self) -> bool:
        if len(self._onset) < _ATTACK:
            return False
        # Not the first frame, which a sudden noise only partly fills.
        rises = list(self._onset)[1:]
        return max(rises) - min(rises) >= _SWING

    def _forget(self) -> None:
        self._held.clear()
        self._onset.clear()
        self._held_for, self._onset_frames = 0.0, 0
