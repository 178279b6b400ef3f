"""A way to one peer, and its simplest kind."""

import copy
import ipaddress
from abc import ABC, abstractmethod
from collections.abc import Callable

from ...model import Address
from ...net.udp import UdpSocket

PING = b"\r\n\r\n"


class Flow(ABC):
    protocol: str
    local: Address
    remote: Address
    public_host: str | None = None
    """Our name or address on the far side of a NAT."""
    via_proxy = False
    """The peer is a proxy."""
    behind_nat = False
    """The peer does not know the address that its requests come from."""

    @property
    def reliable(self) -> bool:
        return self.protocol != "UDP"

    @property
    def secure(self) -> bool:
        return self.protocol == "TLS"

    @property
    def is_open(self) -> bool:
        """Whether there is any point in sending."""
        return True

    @property
    def advertised(self) -> Address:
        """Where the peer is told to find us."""
        if self.public_host and not ipaddress.ip_address(self.remote[0]).is_loopback:
            return self.public_host, self.local[1]
        return self.local[0].partition("%")[0], self.local[1]

    @abstractmethod
    def send(self, data: bytes) -> None: ...

    def live(self) -> "Flow":
        """The flow that carries this one's messages now."""
        return self

    def towards(self, remote: Address) -> "Flow":
        """The way to another address. A connection is the only way we have to anybody behind it."""
        return self

    def prove(self, user: str) -> None:  # noqa: B027
        """`user` has made a call or registered this way, and may stay connected.

        With no name it is a proxy or a server, whose connections count against no user.
        """

    def watch(self, on_lost: Callable[[], None]) -> Callable[[], None]:
        """Have `on_lost` called if the way closes, until what is returned is called."""
        return lambda: None


OnMessage = Callable[[bytes, Flow], None]


class DatagramFlow(Flow):
    protocol = "UDP"

    def __init__(self, socket: UdpSocket, remote: Address, asked: Address | None = None) -> None:
        """`asked` is the address that the peer knows us by, if the socket has several."""
        self.local, self.remote = asked or socket.address, remote
        self.socket = socket

    def send(self, data: bytes) -> None:
        self.socket.send(data, self.remote, self.local[0])

    def towards(self, remote: Address) -> Flow:
        flow = copy.copy(self)
        flow.remote = remote
        return flow
