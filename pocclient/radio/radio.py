"""The radio as applications see it: every call is safe from any thread, and none waits."""

import asyncio
import functools
from collections.abc import Callable
from typing import Any, Self, Unpack

from ..audio.sources import Source
from ..errors import InvalidArgument
from ..events import CancelCause, Cancelled, Event
from ..floor.standby import AnswerPolicy
from ..model import Talker
from ..session.options import PriorityLike, as_priority, check_answer
from ..session.session import Session
from ..session.turn import Outcome
from ..tbcp import Priority
from .options import Channel, RadioOptions, check_volume
from .runner import Runner
from .station import Station
from .status import Status
from .threads import EventLog, Pending, Reader


class Radio:
    """Sessions, a microphone and a speaker, for a `with` or `async with` block.

    With several targets, the first that has a talker is heard, and `select` chooses where we
    speak. Requests return a `Pending` result; one that fails also gives a `Failed` event.
    """

    def __init__(self, *targets: str | Channel, **options: Unpack[RadioOptions]) -> None:
        self._log = EventLog()
        self._station = Station(targets, options, self._log.put)
        self._runner = Runner(self._station, self._log.close)

    def open(self) -> Pending[None]:
        """Open the devices and join, for a program whose lifetime is no `with` block."""
        return self._runner.start()

    def close(self) -> Pending[None]:
        """Release the floor, leave, and close the devices."""
        return self._runner.stop()

    def __enter__(self) -> Self:
        opening = self.open()
        try:
            opening.result()
        except BaseException:
            self.close().exception()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close().result()

    async def __aenter__(self) -> Self:
        opening = self.open()
        try:
            await opening
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def events(self, timeout: float | None = None) -> Reader[Event]:
        """Yield events, from the oldest that nobody has read, until the radio closes.

        Raises TimeoutError if none comes for `timeout` seconds, and at the end the error that
        closed a channel, if one did.
        """
        return Reader(self._log, lambda labelled: labelled[1], timeout)

    def labelled_events(self, timeout: float | None = None) -> Reader[tuple[str | None, Event]]:
        """As `events`, each with the label of its channel, or None for the radio's own."""
        return Reader(self._log, lambda labelled: labelled, timeout)

    @property
    def status(self) -> Status:
        """All that a display needs, taken at one moment."""
        return self._runner.read(self._station.status)

    def press(self, priority: PriorityLike | None = None) -> Pending[Outcome]:
        """The button went down: ask for the floor, and keep what is said from now on."""
        level = None if priority is None else as_priority(priority)
        closed = Cancelled(CancelCause.NOT_CONNECTED)
        return self._runner.submit(lambda: self._station.keying.press(level), closed)

    def release(self, *, discard: bool = False) -> Pending[None]:
        """The button came up: send what was captured, or `discard` it, and give up the floor."""
        return self._runner.submit(lambda: self._station.keying.release(discard=discard), None)

    def toggle(self) -> Pending[None]:
        """Release if we are keyed, and otherwise press."""
        return self._runner.submit(self._station.keying.toggle, None)

    def say(
        self, source: Source, *, priority: PriorityLike | None = None, whole: bool = False
    ) -> Pending[float]:
        """As `Session.say`, on the selected channel."""
        return self._ask(
            lambda session: session.say(source, priority=priority or self.priority, whole=whole)
        )

    def select(self, label: str) -> Pending[None]:
        """Speak on this channel from now on. A turn on another is released."""
        channels = self._station.channels
        for channel in channels:
            if channel.label.casefold() == label.casefold():
                return self._runner.apply(functools.partial(self._station.select, channel))
        labels = ", ".join(channel.label for channel in channels)
        raise InvalidArgument(f"There is no channel {label!r}. Choose from {labels}.")

    def request_for(
        self, user: Talker | str | int, *, priority: PriorityLike | None = None
    ) -> Pending[None]:
        return self._ask(lambda session: session.request_for(user, priority=priority))

    def accept(self) -> Pending[None]:
        return self._ask(lambda session: session.accept())

    def refuse(self, *, busy: bool = False) -> Pending[None]:
        return self._ask(lambda session: session.refuse(busy=busy))

    def dial(self, *targets: str) -> Pending[None]:
        return self._runner.submit(lambda: self._station.channel.dial(targets))

    def hang_up(self) -> Pending[None]:
        return self._ask(lambda session: session.hang_up())

    def alert(self, user: str, *, text: str = "") -> Pending[None]:
        return self._ask(lambda session: session.alert(user, text=text))

    def replay(self, back: int = 0) -> Pending[Talker | None]:
        """Play a burst of the history again; 0 is the latest. Gives its talker, if there is one."""
        return self._runner.submit(lambda: self._station.player.replay(back))

    def stop_playing(self) -> Pending[None]:
        """End a replay or a ring, and skip the late burst that is playing."""
        return self._runner.submit(self._station.player.stop, None)

    def volume_of(self, talker: Talker) -> int:
        """In per cent, on top of `volume`."""
        return self._station.volumes.of(talker)

    def set_volume_of(self, talker: Talker, percent: int) -> Pending[None]:
        """It is remembered in the file `talker_volumes`."""
        volumes = self._station.volumes
        volumes.set(talker, check_volume(percent))
        return self._runner.submit(lambda: asyncio.to_thread(volumes.save, talker))

    @property
    def volume(self) -> int:
        """The speaker's, in per cent up to 200."""
        return self._station.sound.volume

    @volume.setter
    def volume(self, percent: int) -> None:
        self._station.sound.volume = check_volume(percent)

    @property
    def muted(self) -> bool:
        return self._station.sound.muted

    @muted.setter
    def muted(self, muted: bool) -> None:
        self._station.sound.muted = muted
        if muted:
            self._runner.submit(lambda: self._station.sound.overlay(None), None)

    @property
    def tones(self) -> bool:
        return self._station.sound.tones

    @tones.setter
    def tones(self, tones: bool) -> None:
        self._station.sound.tones = tones

    @property
    def priority(self) -> Priority:
        """For later presses on the selected channel, and for one that is queued."""
        return self._runner.read(lambda: self._station.channel.priority)

    @priority.setter
    def priority(self, priority: PriorityLike) -> None:
        self._runner.apply(functools.partial(self._station.set_priority, as_priority(priority)))

    @property
    def do_not_disturb(self) -> bool:
        """Setting this, or `answer`, changes every channel."""
        return self.status.channel.do_not_disturb

    @do_not_disturb.setter
    def do_not_disturb(self, value: bool) -> None:
        self._runner.apply(lambda: self._station.set_answering({"do_not_disturb": value}))

    @property
    def answer(self) -> AnswerPolicy:
        return self.status.channel.answer

    @answer.setter
    def answer(self, policy: AnswerPolicy) -> None:
        check_answer(policy)
        self._runner.apply(lambda: self._station.set_answering({"answer": policy}))

    def _ask(self, request: Callable[[Session], object]) -> Pending[Any]:
        return self._runner.submit(lambda: request(self._station.channel.session))
