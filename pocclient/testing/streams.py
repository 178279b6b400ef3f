"""TCP on the simulated network: in order and whole, however late, or else reset."""

import asyncio
import contextlib
import contextvars
import errno
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from ..model import Address
from .host import Host, os_error

FIRST_RESEND = 0.2
FIRST_SYN_RESEND = 1.0
GIVE_UP = 120.0
"""The gap between resends at which a connection times out."""


class Wire(Protocol):
    def _cross(self, source: Address, to: Address) -> tuple[Host, Address, float] | None:
        """Where a segment that leaves now arrives, and after how long. None if it is lost."""


class Stream(asyncio.Transport):
    """One end of a connection."""

    peer: "Stream"

    def __init__(self, wire: Wire, host: Host, local: Address, remote: Address) -> None:
        super().__init__({"sockname": local, "peername": remote})
        self._wire, self._host, self._local, self._remote = wire, host, local, remote
        self._loop = asyncio.get_running_loop()
        self._context = contextvars.copy_context()
        self._protocol: Any = asyncio.Protocol()
        self._unsent: deque[bytes] = deque()
        """The empty one is the end."""
        self._arriving: deque[bytes | OSError] = deque()
        self._due = 0.0
        self._closing = False

    def start(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol
        protocol.connection_made(self)

    def get_protocol(self) -> Any:
        return self._protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol

    def get_write_buffer_size(self) -> int:
        return sum(map(len, self._unsent))

    def pause_reading(self) -> None:
        """There is no flow control."""

    resume_reading = pause_reading

    def is_closing(self) -> bool:
        return self._closing

    def write(self, data: Any) -> None:
        if data and not self._closing:
            self._queue(bytes(data))

    def close(self) -> None:
        if not self._closing:
            self._queue(b"")
            self._end(None)

    abort = close

    def _queue(self, segment: bytes) -> None:
        self._unsent.append(segment)
        if len(self._unsent) == 1:
            self._transmit(FIRST_RESEND)

    def _transmit(self, patience: float) -> None:
        source = crossing = None
        with contextlib.suppress(OSError):
            source = self._host._leaving("tcp", self._local, self._remote, self._loop.time())
            crossing = self._wire._cross(source, self._remote)
        if crossing is None:
            if patience < GIVE_UP:
                self._loop.call_later(patience, self._transmit, 2 * patience)
            else:
                self._arrive(os_error(errno.ETIMEDOUT), 0.0)
            return
        if source != self.peer._remote or self.peer._closing:
            self._arrive(os_error(errno.ECONNRESET), 2 * crossing[2])
        else:
            for segment in self._unsent:
                self.peer._arrive(segment, crossing[2])
        self._unsent.clear()

    def _arrive(self, item: bytes | OSError, delay: float) -> None:
        self._arriving.append(item)
        self._due = max(self._due, self._loop.time() + delay)
        self._loop.call_at(self._due, self._read, context=self._context)

    def _read(self) -> None:
        item = self._arriving.popleft()
        if self._closing:
            return
        if isinstance(item, OSError):
            self._end(item)
        elif item:
            self._protocol.data_received(item)
        elif not self._protocol.eof_received():
            self.close()

    def _end(self, error: OSError | None) -> None:
        self._closing = True
        if self._host._bound.get(("tcp", self._local)) is self:
            del self._host._bound["tcp", self._local]
        self._loop.call_soon(self._protocol.connection_lost, error, context=self._context)


class Listener(asyncio.AbstractServer):
    """What `create_server` returns. It is also its own one socket."""

    def __init__(self, host: Host, address: Address, factory: Callable[[], Any]) -> None:
        self._host, self._factory = host, factory
        self._address = host._bind("listening", address, self)
        self._context = contextvars.copy_context()
        self._closed = asyncio.Event()
        self.sockets = (self,)

    def getsockname(self) -> Address:
        return self._address

    def accept(self, wire: Wire, caller: Stream, local: Address, remote: Address) -> None:
        def start() -> None:
            caller.peer = stream = Stream(wire, self._host, local, remote)
            stream.peer = caller
            stream.start(self._factory())

        self._context.copy().run(start)

    def close(self) -> None:
        if self.is_serving():
            self._closed.set()
            del self._host._bound["listening", self._address]

    def close_clients(self) -> None:
        raise NotImplementedError("Close each connection by its transport.")

    abort_clients = close_clients

    def get_loop(self) -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    def is_serving(self) -> bool:
        return not self._closed.is_set()

    async def start_serving(self) -> None:
        """It serves from the start."""

    async def serve_forever(self) -> None:
        await self._closed.wait()

    async def wait_closed(self) -> None:
        await self._closed.wait()


async def connect(wire: Wire, host: Host, local: Address | None, remote: Address) -> Stream:
    loop = asyncio.get_running_loop()
    owner = object()
    local = host._bind("tcp", local or (host._route_to(remote[0]), 0), owner)
    try:
        patience = FIRST_SYN_RESEND
        while not (
            crossing := wire._cross(
                source := host._leaving("tcp", local, remote, loop.time()), remote
            )
        ):
            if patience > GIVE_UP:
                raise os_error(errno.ETIMEDOUT)
            await asyncio.sleep(patience)
            patience *= 2
        far_host, asked, delay = crossing
        await asyncio.sleep(2 * delay)
        listener = far_host._bound_to("listening", asked)
        if listener is None:
            raise os_error(errno.ECONNREFUSED)
    finally:
        del host._bound["tcp", local]
    stream = host._bound["tcp", local] = Stream(wire, host, local, remote)
    listener.accept(wire, stream, asked, source)
    return stream
