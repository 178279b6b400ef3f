"""A client or server that says only what a test tells it to."""

import asyncio
from typing import Self, TypeVar

from .. import tbcp
from ..errors import ParseError
from ..model import Address, Talker
from ..net import addresses, environment
from ..net.udp import UdpSocket
from ..rtp import packets

M = TypeVar("M", bound=tbcp.Message)

MAX_KEPT = 10_000


class ScriptedPeer:
    """Use it with `async with`, on a simulated network or on loopback.

    As a server, it answers reports, so that `connect(peer.address)` succeeds, and leaves the floor
    to you. After `join` it is a client. Either way it speaks to whoever it last heard from.
    """

    def __init__(self, host: str = "127.0.0.1", port: int = 0) -> None:
        self.messages: list[tbcp.Message] = []
        """The floor messages received, up to the first 10,000."""
        self.audio: list[bytes] = []
        """The RTP packets received, up to the first 10,000."""
        self._local = (host, port)
        self._remote: Address | None = None
        self._is_client = False
        self._read = 0
        self._arrived = asyncio.Event()

    async def __aenter__(self) -> Self:
        self.ssrc = environment.current.get().new_ssrc()
        self._socket = await UdpSocket.bind(*self._local)
        self._socket.on_datagram = self._on_datagram
        self.address = addresses.format_address(self._socket.address)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._socket.close()
        await self._socket.wait_closed()

    async def join(self, server: str, user: str, name: str | None = None) -> None:
        """Send a direct mode server one report, and wait for its answer."""
        host, port = addresses.parse_target(server)
        self._remote, self._is_client = ((await addresses.resolve(host))[0], port), True
        self._arrived.clear()
        self.send(packets.build_report(self.ssrc, [Talker(user, name, self.ssrc)]))
        await asyncio.wait_for(self._arrived.wait(), 5)

    def send(self, what: tbcp.Message | bytes) -> None:
        """Send a floor message, or any bytes."""
        if self._remote is None:
            raise AssertionError("The scripted peer has nobody to talk to yet.")
        self._socket.send(what if isinstance(what, bytes) else tbcp.encode(what), self._remote)

    def send_audio(
        self,
        payload: bytes,
        sequence: int,
        timestamp: int,
        *,
        payload_type: int = 0,
        marker: bool = False,
        ssrc: int | None = None,
    ) -> None:
        """Send one RTP packet, PCMU unless told otherwise."""
        source = self.ssrc if ssrc is None else ssrc
        header = (payload_type, marker, sequence % 2**16, timestamp % 2**32, source)
        self.send(packets.RtpPacket(*header, payload).serialize())

    async def expect(self, kind: type[M], timeout: float = 5.0) -> M:
        """Return the next message of this kind, passing over others. Raises AssertionError."""
        start = self._read
        try:
            async with asyncio.timeout(timeout):
                while True:
                    while self._read == len(self.messages):
                        self._arrived.clear()
                        await self._arrived.wait()
                    self._read += 1
                    if isinstance(message := self.messages[self._read - 1], kind):
                        return message
        except TimeoutError:
            instead = self.messages[start:] or "nothing"
            raise AssertionError(f"No {kind.__name__} in {timeout} s, but {instead}") from None

    def _on_datagram(self, data: bytes, source: Address) -> None:
        if not self._is_client:
            self._remote = source
        self._arrived.set()
        try:
            packet = packets.parse(data)
        except ParseError:
            return
        if isinstance(packet, packets.RtpPacket):
            self.audio += [data][: MAX_KEPT - len(self.audio)]
            return
        self.messages += packet.messages[: MAX_KEPT - len(self.messages)]
        if packet.sender is not None and not packet.left and not self._is_client:
            me = Talker("sip:peer@pocclient.invalid", ssrc=self.ssrc)
            self.send(packets.build_report(self.ssrc, [me]))
