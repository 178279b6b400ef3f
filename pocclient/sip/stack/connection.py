"""SIP over TCP and TLS."""

import asyncio
from collections.abc import Callable
from typing import Protocol, cast

from . import syntax
from .flow import PING, Flow, OnMessage
from .locating import Hop

UNPROVEN_SECONDS = 32
"""How long a connection may stay without making a call or registering."""
IDLE_SECONDS = 3700
MAX_UNSENT = 1 << 18


class Owner(Protocol):
    """What a connection needs of the pool that it is in."""

    on_message: OnMessage
    public_host: str | None
    max_message: int
    closed: bool

    def accept(self, connection: "Connection", transport: asyncio.Transport) -> None: ...
    def reopen(self, old: "Connection") -> "Connection": ...
    def limit(self, user: str) -> None: ...
    def forget(self, connection: "Connection") -> None: ...


class Connection(Flow, asyncio.Protocol):
    """Cuts a stream into messages. A peer that breaks the framing or the limits is dropped.

    Nothing is sent or delivered before `begin`, when TLS has shown who is there.
    """

    def __init__(self, pool: Owner, protocol: str) -> None:
        self.protocol = protocol
        self.public_host = pool.public_host
        self.user: str | None = None
        self.idle_seconds: float = IDLE_SECONDS
        self.dialled: Hop | None = None
        """Where we opened it to, if it was we who did."""
        self.reopens_at: Hop | None = None
        """Where the peer listens, if it is to be reached again once this has closed."""
        self.heard = asyncio.Event()
        """Set by every byte that arrives."""
        self.made_at = self.heard_at = asyncio.get_running_loop().time()
        self.closed = asyncio.Event()
        self._pool = pool
        self._transport: asyncio.Transport | None = None
        self._begun = self._closing = False
        self._buffer = self._unsent = b""
        self._timer: asyncio.TimerHandle | None = None
        self._watchers: dict[Callable[[], None], None] = {}

    @property
    def is_connected(self) -> bool:
        """Or on the way to being so."""
        return not self._closing and not (self._transport and self._transport.is_closing())

    @property
    def is_open(self) -> bool:
        return self.is_connected or (self.reopens_at is not None and not self._pool.closed)

    def live(self) -> Flow:
        return self._pool.reopen(self) if self.is_open and not self.is_connected else self

    def send(self, data: bytes) -> None:
        if (live := self.live()) is not self:
            live.send(data)
        elif self.is_connected:
            if self._begun and self._transport:
                self._transport.write(data)
                waiting = self._transport.get_write_buffer_size()
            else:
                self._unsent += data
                waiting = len(self._unsent)
            if waiting > MAX_UNSENT:
                self.close()

    def prove(self, user: str) -> None:
        if self.user is None:
            self.user = user
            self._expire_in(self.idle_seconds)
            self._pool.limit(user)

    def dismiss(self) -> None:
        """What it was proved for has moved elsewhere."""
        self.user = None
        self._expire_in(UNPROVEN_SECONDS)

    def watch(self, on_lost: Callable[[], None]) -> Callable[[], None]:
        self._watchers[on_lost] = None
        return lambda: self._watchers.pop(on_lost, None)

    def begin(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._begun = cast(asyncio.Transport, transport), True
        if self._unsent and self.is_connected:
            self._transport.write(self._unsent)
        self._unsent = b""
        self._deliver()

    def close(self) -> None:
        self._closing = True
        if self._transport:
            self._transport.abort()
        if not self._begun:
            # asyncio tells nobody when a connection goes in the middle of a handshake.
            asyncio.get_running_loop().call_soon(self.connection_lost, None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.dialled is None:
            self.local = transport.get_extra_info("sockname")[:2]
            self.remote = (transport.get_extra_info("peername") or ("0.0.0.0", 0))[:2]
            self._expire_in(UNPROVEN_SECONDS)
            self._pool.accept(self, self._transport)
        elif self._closing:
            self._transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        if self._timer:
            self._timer.cancel()
        self._pool.forget(self)
        self.closed.set()
        watchers, self._watchers = self._watchers, {}
        for on_lost in watchers:
            on_lost()

    def data_received(self, data: bytes) -> None:
        self.heard.set()
        self.heard_at = asyncio.get_running_loop().time()
        if self.user is not None:
            self._expire_in(self.idle_seconds)
        self._buffer += data
        if self._begun:
            self._deliver()

    def _deliver(self) -> None:
        while self.is_connected:
            if self._buffer.startswith(PING):
                self.send(b"\r\n")  # RFC 5626
            self._buffer = self._buffer.lstrip(b"\r\n")
            head, separator, _ = self._buffer.partition(PING)
            size = len(head + separator) + (syntax.content_length(head + separator) or 0)
            if size > self._pool.max_message or len(head) > syntax.MAX_MESSAGE:
                self.close()
            if not separator or size > len(self._buffer) or not self.is_connected:
                return
            message, self._buffer = self._buffer[:size], self._buffer[size:]
            self._pool.on_message(message, self)

    def _expire_in(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        if self.is_connected:
            self._timer = asyncio.get_running_loop().call_later(seconds, self._expire)

    def _expire(self) -> None:
        if self._watchers and self.idle_seconds < IDLE_SECONDS:
            self._expire_in(self.idle_seconds)  # A request still waits for its answer.
        else:
            self.close()
