"""Audio on its way out: framed, held until the grant, encoded and paced."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ..audio.codecs import CODECS
from ..audio.pcm import Audio
from ..audio.resample import NO_SAMPLES, Resampler, Samples
from ..model import NEVER, PayloadFormat
from ..rtp.outgoing import OutgoingStream
from ..rtp.packets import RtpPacket
from ..rtp.pauses import SILENCE, PauseDetector, level
from .delivery import Delivery

MAX_BUFFERED = 10.0
SILENCE_AFTER = 0.06
LIVE_SILENCE_AFTER = 0.5
"""Audio that comes this late follows a silence. A microphone has none, so it gets more slack."""
DRY_AFTER = 0.25
"""A source that pauses for this long has the end of its last word sent."""
BLOCKED = 2.0
"""After such a stall the floor may be gone, so what is overdue does not all go out at once."""
FAST_CLOCK = 0.99
"""A sound card may run this much ahead of the system clock without building up delay."""


class Transmitter:
    """One burst at a time: `open`, `write` and `finish`, with `start` at the grant."""

    def __init__(
        self,
        format: PayloadFormat,
        ptime: int,
        stream: OutgoingStream,
        send: Callable[[bytes], None],
    ) -> None:
        codec = CODECS[format.codec]
        self.format, self.ptime = format, ptime
        self.encoder = codec.encoder(format)
        self.delivery = Delivery(ptime / 1000)
        """Of this burst, or the last."""
        self.dropped = 0.0
        self.cut_short = False
        """The last burst ended with audio unsent."""
        self.live = False
        """The source is a microphone, which cannot be told to wait."""
        self._rate = codec.rate
        self._interval = ptime / 1000
        self._frame_length = codec.rate * ptime // 1000
        self._stream = stream
        self._send = send
        self._frames: deque[tuple[Samples, float]] = deque()
        """Each with where in the source it ends, which padding does not move."""
        self.stop()

    @property
    def sent(self) -> float:
        return self.delivery.sent

    @property
    def buffered(self) -> float:
        return len(self._frames) * self._interval

    @property
    def drained(self) -> bool:
        return self.finished and not self._frames

    @property
    def holds_speech(self) -> bool:
        return any(level(frame) >= SILENCE for frame, _ in self._frames)

    @property
    def deadline(self) -> float:
        if not self.started:
            return NEVER
        if not self._frames:
            return self._dry_at
        return self._due - self._interval if self._caught_up else self._due

    @property
    def _caught_up(self) -> bool:
        return self.live and len(self._frames) == 1 and self.sent > 0

    def open(self, *, live: bool) -> None:
        self.stop()
        self.is_open, self.live, self.delivery = True, live, Delivery(self._interval)

    def stop(self) -> None:
        """End the burst now, and forget its audio."""
        self.is_open = self.started = self.finished = False
        self._due = -NEVER
        self.discard()

    def discard(self) -> None:
        self._frames.clear()
        self._dry_at = NEVER
        self._partial = NO_SAMPLES
        self._source_length = 0
        self._resampler = Resampler(self._rate)
        self._pauses = PauseDetector()

    def start(self, now: float) -> None:
        self.started = True
        self.encoder.reset()
        if self._frames:
            self._resume(now)

    def write(self, audio: Audio, now: float) -> None:
        if self.is_open and not self.finished:
            samples = self._resampler.convert(audio.samples, audio.rate)
            if self.live and not (self.sent or self._frames or len(self._partial)):
                # Make up what the resampler holds back, or every frame would wait for the next.
                held = round(audio.duration * self._rate) - len(samples)
                samples = np.pad(samples, (held + 1, 0)) if held > 0 else samples
            self._append(samples, now)
            if not self.live:
                self._dry_at = now + DRY_AFTER + self._interval

    def finish(self, now: float) -> None:
        """No more audio follows: push the last of it through the resampler and the encoder."""
        if self.finished or not self.is_open:
            return
        self.finished = True
        if self._dry_at != NEVER or self.live:
            self._flush(now)

    def _flush(self, now: float) -> None:
        # What is left follows straight on from what was sent, however late it goes.
        self._dry_at = NEVER
        self._append(self._resampler.flush(), now, flushing=True)
        if self.sent or self._frames or len(self._partial):
            padding = self.encoder.lookahead
            padding += -(len(self._partial) + padding) % self._frame_length
            self._append(np.zeros(padding, np.int16), now, flushing=True, padding=padding)

    def pump(self, now: float) -> None:
        """Send what is due."""
        if self._frames and self.started and not self.live and now > self._due + BLOCKED:
            self._resume(now)
        while now >= self.deadline:
            if not self._frames:
                self._flush(now)
                continue
            early = now < self._due
            frame, position = self._frames.popleft()
            if self.live and self._can_skip(frame):
                continue
            payload = self.encoder.encode(frame)
            data = self._stream.packet(self.format.payload_type, payload, self.ptime)
            self._send(data)
            self.delivery.note(RtpPacket.parse(data), position, now)
            self._due += self._interval * (FAST_CLOCK if early else 1)

    def _can_skip(self, frame: Samples) -> bool:
        """Waiting for the grant left a backlog, which is won back by shortening pauses."""
        backlog = self._frames
        if not backlog:
            self._pauses.skip()
            return False
        self._pauses.add(level(frame), self._interval)
        return self._pauses.in_pause and self._pauses.is_quiet(level(backlog[0][0]))

    def _append(
        self, samples: Samples, now: float, *, flushing: bool = False, padding: int = 0
    ) -> None:
        before = self._source_length - len(self._partial)
        self._source_length += len(samples) - padding
        # A copy either way, since the caller may reuse its buffer.
        samples = np.concatenate([self._partial, samples]) if len(self._partial) else samples.copy()
        length = self._frame_length
        whole = len(samples) - len(samples) % length
        self._partial = samples[whole:]
        slack = LIVE_SILENCE_AFTER if self.live else SILENCE_AFTER
        follows_silence = now > self._due + slack and not (flushing and self.sent)
        if whole and self.started and not self._frames and follows_silence:
            self._resume(now)
        for start in range(0, whole, length):
            if self.buffered < MAX_BUFFERED:
                position = min(before + start + length, self._source_length) / self._rate
                self._frames.append((samples[start : start + length], position))
            else:
                self.dropped += self._interval

    def _resume(self, now: float) -> None:
        self._due = now
        self._stream.begin_talkspurt(now, self.format.clock_rate)
