"""One page's socket and sound, from its first message until it is gone."""

import asyncio
import contextlib
import dataclasses

from aiohttp import WSCloseCode, WSMsgType, web

from .. import AuthenticationError, CallRejected, NetworkError, ParseError, PocError
from . import messages, view
from .lobby import Lobby
from .rtc import Peer
from .visitor import Visitor

JOIN_WITHIN = 10.0
TICK = 1.0
"""The page hears from us at least this often, so it can tell when it has lost us."""
BUSY_TICK = 0.25
GOODBYE_WITHIN = 0.5
"""A page that leaves closes its sound and its socket together, and only the socket says why."""
MAX_MESSAGES = 100
"""In one second. A page sends four while its button is held."""


class Link:
    def __init__(self, socket: web.WebSocketResponse, title: str, stun: str | None) -> None:
        self._socket, self._title, self._stun = socket, title, stun
        self._said_goodbye = False

    async def run(self, lobby: Lobby, address: str) -> None:
        with contextlib.suppress(ConnectionError, TimeoutError):
            try:
                with lobby.arriving(address):
                    await self._send("hello", title=self._title, stun=self._stun)
                    async with asyncio.timeout(JOIN_WITHIN):
                        join = await self._receive()
                    if not isinstance(join, messages.Join):
                        return
                    visitor = await lobby.admit(join, address)
                await self._serve(visitor, join.offer)
            except PocError as error:
                await self._send("closed", message=str(error), remedy=_remedy(error))

    async def _serve(self, visitor: Visitor, offer: str) -> None:
        with visitor.attached() as dismissed:
            peer = Peer(self._stun)
            tasks: list[asyncio.Task[None]] = []
            try:
                await self._send("welcome", ticket=visitor.ticket, answer=await peer.answer(offer))
                jobs = self._obey(visitor), self._show(visitor), _carry_sound(peer, visitor)
                tasks = [asyncio.create_task(job) for job in jobs]
                done, _ = await asyncio.wait([dismissed, *tasks], return_when="FIRST_COMPLETED")
                for finished in done:
                    finished.result()
            except PocError:
                visitor.leave()
                raise
            finally:
                for task in tasks:
                    task.cancel()
                if not dismissed.done():
                    visitor.keying.let_go()
                await peer.close()
        if visitor.error:
            raise visitor.error

    async def _obey(self, visitor: Visitor) -> None:
        clock = asyncio.get_running_loop().time
        second, count = 0, 0
        while message := await self._receive():
            second, count = int(clock()), count + 1 if second == int(clock()) else 1
            if count > MAX_MESSAGES:
                raise ParseError("This page sent too much at once. Reload it.")
            match message:
                case messages.Press(number, at):
                    visitor.playback.replay(0)
                    visitor.keying.press(number, at)
                case messages.Hold():
                    visitor.keying.hold()
                case messages.Release(at):
                    visitor.keying.release(at)
                case messages.Replay(burst) if not visitor.keying.is_keyed:
                    visitor.playback.replay(burst)
        if self._said_goodbye:
            visitor.leave()

    async def _show(self, visitor: Visitor) -> None:
        """Send only what has changed, and only the latest, so a slow page builds up no queue."""
        shown: view.Json = {}
        while True:
            visitor.changed.clear()
            now, notices = visitor.snapshot(), [dataclasses.asdict(n) for n in visitor.notices]
            visitor.notices.clear()
            changes = {key: now[key] for key in now if key not in shown or shown[key] != now[key]}
            shown = now
            await self._send("view", changes=changes, notices=notices)
            counting = now["timeLeft"] or now["retryAfter"] or now["live"]
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(BUSY_TICK if counting else TICK):
                    await visitor.changed.wait()

    async def _receive(self) -> messages.Message | None:
        received = await self._socket.receive()
        if received.type is WSMsgType.CLOSE:
            self._said_goodbye = received.data in (WSCloseCode.OK, WSCloseCode.GOING_AWAY)
        return messages.parse(received.data) if received.type is WSMsgType.TEXT else None

    async def _send(self, kind: str, **values: object) -> None:
        await self._socket.send_json({"type": kind, **values})


async def _carry_sound(peer: Peer, visitor: Visitor) -> None:
    await peer.earpiece.connected.wait()
    visitor.playback.earpiece = peer.earpiece
    async for audio in peer.microphone():
        visitor.keying.hear(audio)
    await asyncio.sleep(GOODBYE_WITHIN)


def _remedy(error: PocError) -> str:
    """What the page should do next."""
    if isinstance(error, AuthenticationError):
        return "log in"
    passing = isinstance(error, CallRejected) and (error.status == 480 or error.status // 100 == 5)
    return "retry" if passing or isinstance(error, NetworkError) else "stop"
