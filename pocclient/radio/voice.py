"""A microphone's sound, made even and clear."""

import math
from collections import deque

import numpy as np

from ..audio.highpass import HighPass
from ..audio.pcm import Audio
from ..audio.resample import Samples
from ..audio.speech import FRAME, Frame, SpeechDetector, Wave

TARGET = -22.0
"""The level of speech, in dBFS. It leaves room for peaks."""
TOLERANCE = 0.75
MAX_GAIN = 36.0
LOUDEST_NOISE = -34.0
"""The gain is not raised to make the noise louder than this."""
CEILING = 29000.0
"""About -1 dBFS, since a codec overshoots a little."""

_WINDOW = round(2.5 / FRAME)
_SETTLED = round(0.4 / FRAME)
_BATCH = round(0.2 / FRAME)
_LONG_PAUSE = round(1.5 / FRAME)
_DOUBT = 14.0
"""How many dB louder than its first frame a word may turn out to be."""
_DOUBT_FRAMES = 8
_VERY_WEAK = 13.0
"""Speech that needs more gain than this is no mere beginning of a good word."""
_RECOVERY = 10 ** (20 * FRAME / 20)
"""After a peak, the gain returns at 20 dB a second."""


class VoiceProcessor:
    """`session.feed(voice.process(audio))`. Use one for each microphone or other source.

    `agc` brings speech to one level without delaying it. `denoise` turns steady noise down by
    12 dB, and delays by 7 ms. Either also takes out rumble and any DC offset.
    """

    def __init__(self, *, agc: bool = True, denoise: bool = False) -> None:
        self._denoise = denoise
        self._gain = _GainControl() if agc else None
        self._stages: _Stages | None = None

    def process(self, audio: Audio) -> Audio:
        """Take the next piece, of any length and rate. `denoise` holds back part of a 10 ms."""
        if not (self._gain or self._denoise) or not len(audio):
            return audio
        if self._stages is None or self._stages.rate != audio.rate:
            self._stages = _Stages(audio.rate, self._gain, self._denoise)
        stages, size = self._stages, self._stages.size
        if len(audio) <= size:
            return Audio(stages.run(audio.samples), audio.rate)
        parts = [stages.run(audio.samples[at : at + size]) for at in range(0, len(audio), size)]
        return Audio(np.concatenate(parts), audio.rate)

    def restart(self) -> None:
        """A new turn begins, perhaps by another talker: judge the level afresh."""
        if self._gain:
            self._gain.restart()
        if self._stages:
            self._stages.forget()


class _Stages:
    """What depends on the sample rate."""

    def __init__(self, rate: int, gain: "_GainControl | None", denoise: bool) -> None:
        self.rate, self.size = rate, round(rate * FRAME)
        self._high_pass = HighPass(rate, self.size)
        self._denoiser = _Denoiser(rate) if denoise else None
        self._gain = gain
        self._detector = SpeechDetector(rate) if gain else None
        self._limiter = _Limiter(rate)

    @property
    def _factor(self) -> float:
        return self._gain.factor if self._gain else 1.0

    def forget(self) -> None:
        if self._detector:
            self._detector.forget()

    def run(self, samples: Samples) -> Samples:
        wave = self._high_pass.run(samples, self._factor)
        if self._denoiser:
            wave = self._denoiser.run(wave)
        if self._gain and self._detector:
            for frame in self._detector.hear(wave, self._gain.patience):
                self._gain.hear(frame)
        return self._limiter.run(wave, self._factor)


class _Denoiser:
    def __init__(self, rate: int) -> None:
        from pywebrtc_audio import AudioProcessor

        self._processor = AudioProcessor(min(max(rate, 8000), 384_000), noise_suppression=True)
        self._size = min(max(rate, 8000), 384_000) // 100
        self._held: Wave = np.zeros(0, np.float32)

    def run(self, wave: Wave) -> Wave:
        wave = np.concatenate([self._held, wave])
        whole = len(wave) - len(wave) % self._size
        self._held = wave[whole:]
        scaled: Wave = wave[:whole] / np.float32(32768)
        return self._processor.process(scaled) * np.float32(32768) if whole else scaled


class _GainControl:
    """Moves the gain only as far as the speech heard so far proves that it must.

    WebRTC's own takes seconds to settle, and costs clean speech 0.5 PESQ by never resting.
    """

    def __init__(self) -> None:
        self.factor = 1.0
        self._decibels = 0.0
        self._powers: deque[float] = deque(maxlen=_WINDOW)
        self._paused_for = 0

    @property
    def patience(self) -> int:
        """How many frames may wait to be judged: none, until the talker's level is known."""
        return 1 if len(self._powers) < _SETTLED else _BATCH

    def restart(self) -> None:
        self._powers.clear()

    def hear(self, frame: Frame) -> None:
        if not frame.is_speech:
            self._paused_for += 1
            if self._paused_for == _LONG_PAUSE:
                self.restart()
            return
        self._paused_for = 0
        self._powers.append(10 ** (frame.level / 10))
        needed = TARGET - 10 * math.log10(sum(self._powers) / len(self._powers))
        least = min(self._proven(needed), LOUDEST_NOISE - (frame.level - frame.rise), MAX_GAIN)
        self._decibels = min(max(self._decibels, least), needed + TOLERANCE)
        self.factor = 10 ** (self._decibels / 20)

    def _proven(self, needed: float) -> float:
        """A word's first frames are its weakest. Wait for more, unless these are very weak."""
        frames = len(self._powers)
        hasty = min(needed - _DOUBT * math.exp(-frames), 5 * (needed - _VERY_WEAK))
        return max(needed - _DOUBT * math.exp(-frames / _DOUBT_FRAMES), hasty) - TOLERANCE


class _Limiter:
    """Applies a gain smoothly, and less of it where a peak would clip."""

    def __init__(self, rate: int) -> None:
        self._size = rate * FRAME
        self._applied: float | None = None
        self._allowed = math.inf

    def run(self, wave: Wave, gain: float) -> Samples:
        if not len(wave):
            return wave.astype(np.int16)
        sizes = np.abs(wave)
        peak = max(1.0, float(sizes[sizes.argmax()]))
        self._allowed = min(self._allowed * _RECOVERY ** (len(wave) / self._size), CEILING / peak)
        before, after = self._applied or gain, min(gain, self._allowed)
        self._applied = after
        if abs(after - before) < after / 500 and before * peak <= CEILING:
            return (wave * after).astype(np.int16)
        # The block is our look ahead: be down by the first sample that would be too large.
        steps = int((sizes * before > CEILING).argmax()) if before * peak > CEILING else len(wave)
        gains = np.full(len(wave), after, np.float32)
        gains[:steps] = np.linspace(before, after, steps, endpoint=False)
        return np.asarray(wave * gains, np.int16)
