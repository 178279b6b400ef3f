"""The radio: which channel we speak on, whether we are keyed, and what has been heard."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from pocclient import Audio, Burst, PocError, Scanner, Session, State, events

from ..config.settings import Values
from ..joining import join
from ..recorder import Recorder, describe
from .sound import Sound

HISTORY = 20
NO_MICROPHONE = "There is no microphone, so you can only listen."
CAPTURE_DELAY = 0.04
"""What was said just before the release is still in the sound card for this long."""

_TONES: dict[type[events.Event], str] = {
    events.Granted: "go-ahead",
    events.Denied: "denied",
    events.TimeAlmostUp: "time nearly up",
    events.Revoked: "revoked",
    events.IncomingCall: "ring",
    events.Offered: "ring",
}
_END_OF_TURN = (events.Denied, events.Cancelled, events.Released, events.Revoked)


@dataclass(eq=False)
class Channel:
    label: str
    session: Session
    recorder: Recorder | None
    priority: str
    position: int | None = None
    participants: int | None = None


@dataclass(eq=False)
class Heard:
    """A line of the history. `duration` is None until the burst is over."""

    channel: Channel
    burst: Burst
    duration: float | None = None


class Radio:
    """Front ends call its methods, and follow it through `on_event` and `on_report`."""

    def __init__(self, values: list[Values], answer: str) -> None:
        self.values = values[0]
        self.sound = Sound(self.values)
        self.channels: list[Channel] = []
        self.history: deque[Heard] = deque(maxlen=HISTORY)
        self.keyed = False
        self.quitting = asyncio.Event()
        self.on_event: Callable[[Channel, events.Event], None] = lambda channel, event: None
        self.on_report: Callable[[dict[str, Any]], None] = lambda report: None
        """Gets what is not a session's event: bursts, devices and errors, as JSON objects."""
        self._all_values, self._answer = values, answer
        self._selected = 0
        self._background: set[asyncio.Task[None]] = set()
        self.sound.on_audio = self.feed
        self.sound.on_change = self._on_device

    @property
    def channel(self) -> Channel:
        """Where we speak."""
        return self.channels[self._selected]

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Open the devices and join the channels. However the block ends, we are unkeyed."""
        async with asyncio.TaskGroup() as self._tasks:
            try:
                await self.sound.start(self.spawn)
                async with contextlib.AsyncExitStack() as sessions:
                    for values in self._all_values:
                        await self._join(values, sessions)
                    self._start_listening()
                    yield
            finally:
                self.sound.end_burst()
                for task in self._background:
                    task.cancel()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run `work` until the radio stops. If it fails, so does the radio."""
        task = self._tasks.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)

    def attempt(self, request: Coroutine[Any, Any, None]) -> None:
        """Run something that the user asked for, and report it if it fails."""

        async def run() -> None:
            try:
                await request
            except PocError as error:
                self.complain(str(error))

        self.spawn(run())

    def press(self, priority: str | None = None) -> None:
        if not self.sound.can_talk:
            self.complain(NO_MICROPHONE)
            return
        if not self.keyed:
            self.keyed = True
            self.sound.begin_burst()
        level: Any = priority or self.channel.priority
        self.channel.session.press(level)

    def release(self) -> asyncio.Future[None]:
        self.keyed = False
        return self.channel.session.release()

    def toggle(self) -> None:
        if self.keyed:
            self.release()
        else:
            self.press()

    def feed(self, audio: Audio) -> None:
        if self.channels:
            self.channel.session.feed(audio)

    def select(self, index: int) -> None:
        if index % len(self.channels) != self._selected:
            self.keyed = False
            self.channel.session.release()
            self._selected = index % len(self.channels)

    def set_priority(self, priority: str) -> None:
        self.channel.priority = priority
        if self.keyed and self.channel.session.state is State.QUEUED:
            self.press()

    def replay(self, back: int = 0) -> None:
        """Play a burst from the history again; 0 is the latest."""

        async def play(burst: Burst) -> None:
            self.sound.overlay(await burst.audio())
            self.on_report({"event": "replay", "message": f"Replaying {burst.talker}; s stops."})

        if back < len(self.history) and not self.keyed:
            self.spawn(play(self.history[back].burst))

    def complain(self, message: str) -> None:
        self.on_report({"event": "error", "message": message})

    async def _join(self, values: Values, sessions: contextlib.AsyncExitStack) -> None:
        recorder = Recorder(values["record"], self.complain) if values["record"] else None
        extra = {"talk_limit": values["talk_limit"], "answer": values["answer"] or self._answer}
        if self.sound.wants_microphone:
            extra["tail"] = max(values["tail"], CAPTURE_DELAY)
        if values["pcap"] and self.channels:
            path = values["pcap"]
            extra["pcap"] = path.with_stem(f"{path.stem}-{len(self.channels) + 1}")
        session = await sessions.enter_async_context(join(values, **extra))
        self.channels.append(Channel(values["label"], session, recorder, values["priority"]))

    def _start_listening(self) -> None:
        self.scanner = Scanner([channel.session for channel in self.channels])
        if self.sound.wants_speaker or self.sound.metering:
            self.spawn(self._play())
        for channel in self.channels:
            # These end by themselves when the session closes, with the last burst recorded.
            self._tasks.create_task(self._follow_events(channel))
            self._tasks.create_task(self._follow_bursts(channel, channel.session.bursts()))

    async def _play(self) -> None:
        async for frame in self.scanner:
            self.sound.play(frame)

    async def _follow_events(self, channel: Channel) -> None:
        async for event in channel.session.events():
            if isinstance(event, events.Queued):
                channel.position = event.position
            elif isinstance(event, events.Granted | events.Taken):
                channel.participants = event.participants
            elif isinstance(event, events.Idle):
                channel.participants = None
            ended = isinstance(event, _END_OF_TURN) and channel is self.channel
            # The end of an earlier turn must not unkey a newer press.
            if ended and not (self.keyed and _is_by_our_release(event)):
                self.keyed = False
                self.sound.end_burst()
            if name := _TONES.get(type(event)):
                self.sound.signal(name)
            elif isinstance(event, events.Cancelled) and not _is_by_our_release(event):
                self.sound.signal("denied")
            self.on_event(channel, event)
        if all(other.session.state is State.CLOSED for other in self.channels):
            self.quitting.set()

    async def _follow_bursts(self, channel: Channel, bursts: AsyncIterator[Burst]) -> None:
        async for burst in bursts:
            heard = Heard(channel, burst)
            self.history.appendleft(heard)
            entry = channel.recorder and await channel.recorder.record(burst, channel.label)
            entry = entry or describe(burst, await burst.audio(), channel.label) | {"file": None}
            heard.duration = entry["duration"]
            if self.scanner.playing is None and not self.keyed:
                self.sound.signal("end of burst")
            self.on_report({"event": "burst", **entry})

    def _on_device(self, kind: str, working: bool, message: str) -> None:
        if not working and self.channels:
            self.release()
        self.on_report({"event": "device", "device": kind, "working": working, "message": message})


def _is_by_our_release(event: events.Event) -> bool:
    return event in (events.Released(), events.Cancelled(events.CancelCause.RELEASED))
