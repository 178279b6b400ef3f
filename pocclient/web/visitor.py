"""One person in the group. A visitor outlives a lost page for a while, and misses nothing."""

import asyncio
import contextlib
import itertools
import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Iterator

from .. import PocError, Session, events
from ..radio import VoiceProcessor
from . import view
from .keying import Keying
from .playback import Playback

LINGER = 30.0
"""How long the session waits for a page that went without saying so."""
MAX_ALERTS = 5


class Visitor:
    def __init__(self, session: Session, voice: VoiceProcessor) -> None:
        self.session = session
        self.ticket = secrets.token_urlsafe(24)
        self.changed = asyncio.Event()
        self.keying = Keying(session, voice, self._on_turn_end)
        self.playback = Playback(session, self.changed.set)
        self.notices: deque[view.Notice] = deque(maxlen=8)
        self.error: PocError | None = None
        """Why the session ended, if it was not the visitor's wish."""
        self._alerts: deque[view.Json] = deque(maxlen=MAX_ALERTS)
        self._position: int | None = None
        self._ended_press = 0
        self._page: asyncio.Future[None] | None = None
        self._loop = asyncio.get_running_loop()
        self._over = asyncio.Event()
        self._lingering = self._loop.call_later(LINGER, self.leave)

    @property
    def has_left(self) -> bool:
        return self._over.is_set()

    def snapshot(self) -> view.Json:
        own = {"position": self._position, "ended": self._ended_press, "alerts": [*self._alerts]}
        return view.of_session(self.session) | view.of_playback(self.playback) | own

    async def run(self) -> None:
        """Return when the visitor leaves or the session ends."""
        jobs = self._follow_events, self.playback.play_bursts, self.playback.play_replays
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._until_closed(job)) for job in jobs]
                await self._over.wait()
                for task in tasks:
                    task.cancel()
        finally:
            self._lingering.cancel()
            self.leave()

    def leave(self) -> None:
        self._over.set()
        self._dismiss_page()

    @contextlib.contextmanager
    def attached(self) -> Iterator[asyncio.Future[None]]:
        """Be the visitor's page for the block. The future tells that its time is over."""
        self._dismiss_page()
        self._lingering.cancel()
        self._page = page = self._loop.create_future()
        self._ended_press = 0
        self.notices.clear()
        if self.has_left:
            self._dismiss_page()
        try:
            yield page
        finally:
            if self._page is page:
                self._dismiss_page()
                self._lingering = self._loop.call_later(LINGER, self.leave)

    def _dismiss_page(self) -> None:
        self.keying.let_go()
        self.playback.earpiece = None
        if self._page and not self._page.done():
            self._page.set_result(None)
        self._page = None

    async def _until_closed(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        except PocError as error:
            self.error = error
        self.leave()

    async def _follow_events(self) -> None:
        alerts = itertools.count(1)
        async for event in self.session.events():
            self.keying.observe(event)
            match event:
                case events.Queued(position):
                    self._position = position
                case events.Alerted():
                    self._alerts.append(view.of_alert(next(alerts), event))
                case events.Closed(error):
                    self.error = error
            if notice := view.notice_for(event):
                self.notices.append(notice)
            self.changed.set()

    def _on_turn_end(self, press: int) -> None:
        self._ended_press = press
        self.changed.set()
