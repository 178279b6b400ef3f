"""One of a radio's channels: its session, its recorder, and what its events have told us."""

import contextlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from .. import events
from ..audio.worker import Worker
from ..connecting import ConnectOptions, connect
from ..errors import AuthenticationError, NotConnected, PocError
from ..model import State, Talker
from ..session.options import as_priority
from ..session.session import Session
from .options import Channel, ChannelOptions, pick, read_password
from .recorder import Recorder
from .status import ChannelStatus

TALK_LIMIT = 120.0


class Tuned:
    def __init__(self, channel: Channel, shared: ChannelOptions) -> None:
        self.label = channel.label
        self.options: ChannelOptions = {"talk_limit": TALK_LIMIT} | shared | channel.options
        self.priority = as_priority(self.options.get("priority", "normal"))
        self.joined: Session | None = None
        self.recorder: Recorder | None = None
        self.error: PocError | None = None
        self.is_closed = False
        self._target = channel.target
        self._changes: ChannelOptions = {}
        self._dialling: tuple[str, ...] = ()
        self._position: int | None = None
        self._participants: int | None = None

    @property
    def session(self) -> Session:
        if self.joined is None:
            raise NotConnected(f"{self.label} has not been joined yet. Wait for its server.")
        return self.joined

    def open_recorder(self, on_error: Callable[[str], None]) -> None:
        options = self.options
        if folder := options.get("record"):
            self.recorder = Recorder(
                Path(folder).expanduser(),
                keep=options.get("keep"),
                min_length=options.get("min_length", 0.0),
                on_error=on_error,
            )

    @contextlib.asynccontextmanager
    async def join(self, min_tail: float) -> AsyncIterator[Session]:
        """Connect, asking for a password if the server wants one and we have none."""
        options, ask = self._connect_options(), self.options.get("ask_password")
        if isinstance(tail := options.get("tail", 0), int | float) and 0 <= tail < min_tail:
            options["tail"] = min_tail
        async with contextlib.AsyncExitStack() as stack:
            try:
                self.joined = await stack.enter_async_context(connect(self._target, **options))
            except AuthenticationError:
                if ask is None or options.get("password") is not None:
                    raise
                async with Worker() as worker:
                    options["password"] = await worker.run(lambda: ask(self._target))
                self.joined = await stack.enter_async_context(connect(self._target, **options))
            self.change(self._changes)
            yield self.joined

    def change(self, options: ChannelOptions) -> None:
        """Take a new `answer` or `do_not_disturb`, now or at the join."""
        self.options |= options
        if self.joined:
            for name, value in options.items():
                setattr(self.joined, name, value)
        else:
            self._changes |= options

    async def dial(self, targets: tuple[str, ...]) -> None:
        self._dialling = targets
        try:
            await self.session.dial(*targets)
        finally:
            self._dialling = ()

    def follow(self, event: events.Event) -> None:
        match event:
            case events.Queued(position):
                self._position = position
            case events.Granted() | events.Taken():
                self._participants = event.participants
            case events.Idle() | events.Reconnecting() | events.Disconnected():
                self._participants = None
            case events.Closed(error):
                self._participants, self.error = None, error

    def status(self) -> ChannelStatus:
        session, options = self.joined, self.options
        if session is None:
            return ChannelStatus(
                label=self.label,
                state=State.CLOSED if self.is_closed else State.RECONNECTING,
                me=Talker(options.get("user"), options.get("name")),
                priority=self.priority,
                do_not_disturb=options.get("do_not_disturb", False),
                answer=options.get("answer", "accept"),
                error=self.error,
            )
        return ChannelStatus(
            label=self.label,
            state=session.state,
            me=session.me,
            priority=self.priority,
            talker=session.talker,
            members=tuple(session.members),
            participants=self._participants,
            position=self._position if session.state is State.QUEUED else None,
            call=session.call,
            dialling=self._dialling,
            time_left=session.time_left,
            retry_after=session.retry_after,
            encrypted=session.encrypted,
            do_not_disturb=session.do_not_disturb,
            answer=session.answer,
            stats=session.stats,
            error=self.error,
        )

    def _connect_options(self) -> ConnectOptions:
        options: ConnectOptions = pick(self.options, ConnectOptions.__annotations__)
        if (path := self.options.get("password_file")) and options.get("password") is None:
            options["password"] = read_password(path)
        invite: object = options.get("invite")
        if isinstance(invite, str):
            options["invite"] = [user.strip() for user in invite.split(",") if user.strip()]
        return options
