"""When the microphone is sent: from a press, or the start of speech, to the end of that turn.

Only such a fresh act of the user keys. A button that is still down, or a voice that still speaks,
when the floor or the server is lost must stop and begin again.
"""

import asyncio
from collections.abc import Callable

from .. import events
from ..audio.pcm import Audio
from ..errors import AudioError
from ..model import State
from ..session.options import PriorityLike
from ..session.turn import Outcome
from .options import SoundSettings
from .sound import Sound
from .tuning import Tuned
from .voice import VoiceProcessor
from .vox import Vox

NO_MICROPHONE = "There is no microphone, so you can only listen."
_ENDINGS = (
    events.Denied,
    events.Cancelled,
    events.Released,
    events.Revoked,
    events.Reconnecting,
    events.Disconnected,
    events.Closed,
)


class Keying:
    """`selected` says where to speak, and `attempt` reports why a button or VOX could not."""

    def __init__(
        self,
        settings: SoundSettings,
        sound: Sound,
        selected: Callable[[], Tuned],
        attempt: Callable[[Callable[[], object]], None],
    ) -> None:
        self.keyed = False
        self._sound, self._selected, self._attempt = sound, selected, attempt
        self._toggling = settings.mode == "toggle"
        self._feeding: Tuned | None = None
        """Where the microphone goes. It outlasts the release by the tail."""
        self._outcome: asyncio.Future[Outcome] | None = None
        is_live = sound.wants_microphone
        self._voice = VoiceProcessor(agc=settings.agc and is_live, denoise=settings.denoise)
        is_vox = is_live and settings.mode == "vox"
        self._vox = Vox(settings.vox_threshold, settings.vox_hang) if is_vox else None
        sound.on_audio = self.hear

    def press(self, priority: PriorityLike | None = None) -> asyncio.Future[Outcome]:
        channel = self._selected()
        if not self._sound.can_talk:
            raise AudioError(NO_MICROPHONE)
        self._outcome = outcome = channel.session.press(priority or channel.priority)
        if not self.keyed:
            self.keyed, self._feeding = True, channel
            self._voice.restart()
            self._sound.begin_burst()
        return outcome

    def release(self, *, discard: bool = False) -> asyncio.Future[None] | None:
        self.keyed = False
        session = self._selected().joined
        return session.release(discard=discard) if session else None

    def toggle(self) -> None:
        self.release() if self.keyed else self.press()

    def on_button(self, is_down: bool) -> None:
        if is_down:
            self._attempt(self.toggle if self._toggling else self.press)
        elif not self._toggling:
            self.release()

    def follow(self, channel: Tuned, event: events.Event) -> None:
        if not isinstance(event, _ENDINGS) or channel is not self._feeding:
            return
        # The end of an earlier turn must not unkey a newer press.
        is_asking = self._outcome is not None and not self._outcome.done()
        goes_on = is_asking or channel.session.state is State.HAS_PERMISSION
        if not (self.keyed and is_by_our_release(event) and goes_on):
            self.keyed, self._feeding = False, None
            self._sound.end_burst()

    def hear(self, audio: Audio) -> None:
        vox = self._vox
        if vox is None:
            self._feed(audio)
        elif not vox.speaking and (self.keyed or self._sound.sounding):
            vox.ignore(audio)
            self._feed(audio)
        else:
            was_speaking, speech = vox.speaking, vox.hear(audio)
            if vox.speaking and not was_speaking and self._selected().joined:
                self._attempt(self.press)
            self._feed(speech or audio)
            if was_speaking and not vox.speaking:
                self.release()

    def _feed(self, audio: Audio) -> None:
        if self._feeding:
            self._feeding.session.feed(self._voice.process(audio))


def is_by_our_release(event: events.Event) -> bool:
    unanswered = events.Cancelled(events.CancelCause.RELEASED)
    return isinstance(event, events.Released) or event == unanswered
