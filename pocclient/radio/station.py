"""The radio's parts, joined on one event loop."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from typing import Any

from .. import events
from ..errors import InvalidArgument, PocError
from ..model import State
from ..session.burst import Burst
from ..tbcp import Priority
from .busy import BusySignal
from .buttons import Button
from .events import DeviceChanged, Failed, Heard
from .keying import Keying, is_by_our_release
from .listening import Player
from .options import Channel, ChannelOptions, RadioOptions, SoundSettings, check_names, pick
from .recorder import Recording
from .sound import Sound
from .status import Status
from .tuning import Tuned
from .volumes import TalkerVolumes

CAPTURE_DELAY = 0.04
"""What was said just before the release is still in the sound card for this long."""
SAME_ALERT = 2.0

_TONES: dict[type[events.Event], str] = {
    events.Granted: "go-ahead",
    events.Denied: "denied",
    events.TimeAlmostUp: "time nearly up",
    events.Revoked: "revoked",
    events.IncomingCall: "ring",
    events.Offered: "ring",
    events.Alerted: "alert",
}


class Station:
    """`publish` gets every event, with the label of its channel if it has one."""

    def __init__(
        self,
        targets: Sequence[str | Channel],
        options: RadioOptions,
        publish: Callable[[str | None, events.Event], None],
    ) -> None:
        if not targets:
            raise InvalidArgument('A radio needs a target, such as "host:5004".')
        check_names(options, RadioOptions)
        settings, shared = SoundSettings.of(options), pick(options, ChannelOptions.__annotations__)
        channels = (each if isinstance(each, Channel) else Channel(each) for each in targets)
        self.channels = [Tuned(channel, shared) for channel in channels]
        self.channel = self.channels[0]
        """Where we speak."""
        self.sound = Sound(settings, 0.01 if self.channel.options.get("ptime") == 10 else 0.02)
        self.keying = Keying(settings, self.sound, lambda: self.channel, self._attempt)
        self.volumes = TalkerVolumes(settings.talker_volumes)
        self.player = Player(
            self.channels, self.sound, self.volumes, lambda: self.keying.keyed, self._show_busy
        )
        self.error: PocError | None = None
        """Why the first channel to fail did so."""
        self.is_running = True
        self.sound.on_change = self._on_device
        self._publish = publish
        self._button = Button(settings.button) if settings.button else None
        self._busy = BusySignal(settings.busy, lambda change: publish(None, change))
        self._last_alert: tuple[Tuned, events.Alerted, float] | None = None
        self._stopping = asyncio.Event()
        self._background: set[asyncio.Task[Any]] = set()

    async def run(self, on_open: Callable[[], None]) -> None:
        """Until `stop`, or until no channel is left. Raises if one cannot be joined at all."""
        with self._busy.opened():
            async with asyncio.TaskGroup() as self._tasks:
                self.spawn(self._open(on_open))
                try:
                    await self._stopping.wait()
                    self.keying.release()
                    # The microphone must outlive the sessions, which still send its tail.
                    await asyncio.gather(*(c.joined.close() for c in self.channels if c.joined))
                finally:
                    self.is_running = False
                    self.sound.end_burst()
                    for task in self._background:
                        task.cancel()

    def stop(self) -> None:
        self.is_running = False
        self._stopping.set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `work` until the radio stops. If it fails, so does the radio."""
        task = self._tasks.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task

    def complain(self, message: str) -> None:
        self._publish(None, Failed(message))

    def select(self, channel: Tuned) -> None:
        if channel is not self.channel:
            self.keying.release()
            self.channel = channel

    def set_priority(self, priority: Priority) -> None:
        self.channel.priority = priority
        if self.keying.keyed and self.channel.session.state is State.QUEUED:
            self.keying.press()

    def set_answering(self, options: ChannelOptions) -> None:
        """Change `answer` or `do_not_disturb` on every channel."""
        for channel in self.channels:
            channel.change(options)

    def status(self) -> Status:
        sound, player = self.sound, self.player
        channels = tuple(channel.status() for channel in self.channels)
        return Status(
            channel=channels[self.channels.index(self.channel)],
            channels=channels,
            keyed=self.keying.keyed,
            can_talk=sound.can_talk,
            has_speaker=sound.speaker is not None,
            microphone_level=sound.microphone_level,
            speaker_level=sound.speaker_level,
            underruns=sound.underruns,
            playing=player.playing.status_now() if player.playing else None,
            waiting=player.waiting,
            history=tuple(entry.status() for entry in player.history),
        )

    async def _open(self, on_open: Callable[[], None]) -> None:
        self._attempt(self.volumes.load)
        for channel in self.channels:
            channel.open_recorder(self.complain)
        await self.sound.start(self.spawn, any(c.options.get("wait") for c in self.channels))
        self.spawn(self.player.play_late())
        joined = [asyncio.Event() for _ in self.channels]
        for channel, event in zip(self.channels, joined, strict=True):
            self.spawn(self._stay_on(channel, event))
        if self._button:
            self.spawn(self._button.watch(self.keying.on_button, self._on_button_device))
        for event in joined:
            await event.wait()
        on_open()

    async def _stay_on(self, channel: Tuned, joined: asyncio.Event) -> None:
        try:
            async with channel.join(CAPTURE_DELAY * self.sound.wants_microphone) as session:
                self.spawn(self.player.follow(channel, session.bursts()))
                if channel.recorder:
                    self.spawn(channel.recorder.expire())
                # Not cancelled at the stop: it ends by itself, with the last burst recorded.
                reporting = self._tasks.create_task(self._report(channel, session.bursts()))
                joined.set()
                await asyncio.shield(reporting)
        finally:
            channel.is_closed = True
        if all(other.is_closed for other in self.channels):
            self.stop()

    async def _report(self, channel: Tuned, bursts: AsyncIterator[Burst]) -> None:
        recording = self._tasks.create_task(self._record(channel, bursts))
        with contextlib.suppress(PocError):  # Closed has told of it.
            async for event in channel.session.events():
                if isinstance(event, events.Alerted) and self._is_repeat(channel, event):
                    continue
                channel.follow(event)
                self.keying.follow(channel, event)
                self._show_busy()
                if name := _tone_for(event):
                    self.sound.signal(name)
                if isinstance(event, events.Closed):
                    self.error = self.error or event.error
                    await recording
                self._publish(channel.label, event)

    async def _record(self, channel: Tuned, bursts: AsyncIterator[Burst]) -> None:
        record = channel.recorder.record if channel.recorder else Recording.of
        with contextlib.suppress(PocError):
            async for burst in bursts:
                self._publish(channel.label, Heard(await record(burst, channel.label)))

    def _is_repeat(self, channel: Tuned, alert: events.Alerted) -> bool:
        """A server alerts each of a user's sessions, and several may be this radio's."""
        now, last = asyncio.get_running_loop().time(), self._last_alert
        if last and last[0] is not channel and last[1] == alert and now < last[2] + SAME_ALERT:
            return True
        self._last_alert = (channel, alert, now)
        return False

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except PocError as error:
            self.complain(str(error))

    def _on_device(self, change: DeviceChanged) -> None:
        if not change.working and self.keying.keyed:
            self.keying.release()
        self._publish(None, change)

    def _on_button_device(self, working: bool, message: str) -> None:
        self._on_device(DeviceChanged("button", working, message))

    def _show_busy(self) -> None:
        self._busy.show(self.player.playing is not None or self.player.someone_talks)


def _tone_for(event: events.Event) -> str | None:
    if isinstance(event, events.Released) and event.undelivered:
        return "undelivered"
    if isinstance(event, events.Cancelled) and not is_by_our_release(event):
        return "denied"
    return _TONES.get(type(event))
