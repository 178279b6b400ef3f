"""A link whose ports and keys are settled by SDP."""

import ipaddress
from dataclasses import replace
from typing import Self

from ..audio import codecs
from ..errors import InvalidArgument
from ..model import Agreement, FloorTerms
from ..rtp import srtp
from ..rtp.negotiation import Negotiator, Outcome
from . import addresses, environment
from .link import Link
from .udp import UdpSocket

_G711_BYTES_PER_MS = 8


class NegotiatedLink:
    """Either end of an offer and answer."""

    def __init__(self, link: Link, negotiator: Negotiator) -> None:
        self.link = link
        self.negotiator = negotiator

    @classmethod
    async def open(
        cls,
        host: str,
        *,
        codec: str | None,
        ptime: int,
        terms: FloorTerms,
        require_srtp: bool,
        as_server: bool,
        repair: bool = False,
        public_host: str | None = None,
        media_ports: tuple[int, int] | None = None,
    ) -> Self:
        """Open ports on `host`. Behind a NAT that forwards them, SDP names `public_host`."""
        formats = codecs.offer_formats(codec)
        host = (await addresses.resolve(host))[0]
        advertised = await _public_address(public_host, host) if public_host else host
        if ipaddress.ip_address(advertised).is_unspecified:
            raise InvalidArgument(
                f"A peer cannot send to {advertised}. Give one of our own addresses."
            )
        media, control = await UdpSocket.bind_pair(host, media_ports)
        negotiator = Negotiator(
            host=advertised,
            media_port=media.address[1],
            control_port=control.address[1],
            session_id=environment.current.get().random.getrandbits(31),
            formats=formats,
            adopt=codecs.adopt,
            ptime=ptime,
            terms=terms,
            require_srtp=require_srtp,
            require_floor=not as_server,
            rtx_types=codecs.DIRECT_RTX if repair else {},
        )
        return cls(Link([media, control], follow=as_server), negotiator)

    async def move(self, host: str) -> None:
        """Open new ports on `host`, for the next offer to announce. The keys stay."""
        media, control = await UdpSocket.bind_pair(host)
        self.link.replace([media, control])
        self.negotiator.move(host, media.address[1], control.address[1])

    def accept(self, answer: str) -> Agreement:
        return self._apply(self.negotiator.accept(answer))

    def answer(self, offer: str) -> tuple[str, Agreement]:
        text, outcome = self.negotiator.answer(offer)
        return text, self._apply(outcome)

    def _apply(self, outcome: Outcome) -> Agreement:
        self.link.direct(outcome.routes, outcome.keys)
        agreement = outcome.agreement
        if outcome.keys is None:
            return agreement
        ptime = agreement.ptime
        if any(format.codec in ("pcmu", "pcma", "g722") for format in agreement.sending):
            ptime = min(ptime, srtp.MAX_PACKET // _G711_BYTES_PER_MS)
        return replace(agreement, ptime=ptime, max_payload=srtp.MAX_PACKET)


async def _public_address(name: str, own: str) -> str:
    """An address of `name` in the IP version of `own`. In the other there is no NAT to pass."""
    found = await addresses.resolve(name)
    return next((host for host in found if (":" in host) == (":" in own)), own)
