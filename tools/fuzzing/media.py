"""RTP, RTCP with repair, TBCP, codec payloads and SDP."""

import asyncio
import contextlib
import re
from dataclasses import replace
from random import Random

from pocclient import NegotiationError, ParseError, Talker, tbcp
from pocclient.audio import codecs
from pocclient.model import Agreement, FloorTerms
from pocclient.net.udp import UdpSocket
from pocclient.rtp import notices, packets, playout
from pocclient.rtp.negotiation import Negotiator
from pocclient.rtp.reception import Reception
from pocclient.rtp.recording import record
from pocclient.server import Policy, Rights, serve
from pocclient.server.core import GroupCore
from pocclient.server.member import Member
from pocclient.server.phone import keys
from pocclient.session.core import ClientCore
from pocclient.session.options import Settings
from pocclient.testing import Network

from . import SEPARATOR

FORMATS = codecs.offer_formats()
RTX = {111: 120, 0: 121}
AGREEMENT = Agreement(
    FORMATS,
    {format.payload_type: format for format in FORMATS},
    rtx_sending=RTX,
    rtx_receiving={again: original for original, again in RTX.items()},
)
PHONE = (
    "v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio {} RTP/AVP 0 13 101\r\n"
    "a=rtpmap:101 telephone-event/8000\r\n"
)


def client(data: bytes) -> None:
    """TBCP, RTCP and RTP into a client, and what it heard through the playout."""
    bursts: list[Reception] = []
    core = ClientCore(
        Settings(standby=len(data) % 2 == 0, codec="pcmu"),
        1,
        send=lambda channel, datagram: None,
        emit=lambda event: None,
        on_burst=bursts.append,
        ntp_time=packets.ntp_time,
        random=Random(1),
    )
    core.start(AGREEMENT, 0, signalled=True)
    core.press(tbcp.Priority.NORMAL, 0, live=True)
    for number, datagram in enumerate(data.split(SEPARATOR)):
        core.receive(datagram, number / 50)
        core.handle_timer(number / 50)
    core.handle_timer(9)
    core.close(10)
    for burst in bursts:
        decoder = codecs.CODECS[burst.format.codec].decoder(burst.format)
        record(burst, decoder)
        player = playout.Playout(burst, decoder)
        while not player.finished:
            player.pull()


def server(data: bytes) -> None:
    core = GroupCore(9, Policy(), packets.ntp_time, Random(1))
    agreements = (AGREEMENT, AGREEMENT, Agreement(FORMATS[-1:], AGREEMENT.receiving))
    members = [Member("sip:x", None, Rights(), each, lambda *_: None) for each in agreements]
    for member in members:
        member.proven = True
        core.add(member, 0)
    for number, piece in enumerate(data.split(SEPARATOR)):
        # The first byte says who sends it.
        if (member := members[sum(piece[:1]) % len(members)]) in core.members:
            core.receive(member, piece[1:], number / 5)
        core.handle_timer(number / 5)


def phone(data: bytes) -> None:
    """Keys and speech from a plain phone, with another one listening."""

    async def scenario() -> None:
        async with serve(port=0) as group, group.leg("sip:a") as leg, group.leg("sip:b") as other:
            with contextlib.closing(await UdpSocket.bind("127.0.0.1")) as socket:
                other.answer(PHONE.format(4000))
                answer = leg.answer(PHONE.format(socket.address[1]))
                port = int(re.findall(r"m=audio (\d+)", answer)[0])
                for datagram in data.split(SEPARATOR)[:30]:
                    keys.key_in_info(datagram)
                    socket.send(datagram, ("127.0.0.1", port + packets.is_rtcp(datagram)))
                    await asyncio.sleep(0.1)

    Network().run(scenario())


def payload(data: bytes) -> None:
    """The first byte chooses the codec, and for AMR its layout."""
    choice = sum(data[:1])
    format = FORMATS[choice % 16 % len(FORMATS)]
    if format.codec.startswith("amr"):
        format = replace(format, parameters={"octet-align": str(choice // 16 % 2)})
    codec = codecs.CODECS[format.codec]
    decoder, framing = codec.decoder(format), codec.framing(format.layout[1])
    for piece in data[1:].split(SEPARATOR):
        with contextlib.suppress(ParseError):
            decoder.recover(piece)
            decoder.decode(piece)
        with contextlib.suppress(ParseError):
            if frames := framing.split(piece):
                assert framing.split(framing.join(frames)) == frames
            decoder.without_start(piece, 0.02)
        assert len(decoder.conceal(100)) == 100


def _negotiator(srtp: bool) -> Negotiator:
    terms = FloorTerms()
    return Negotiator("127.0.0.1", 2, 3, 1, FORMATS, codecs.adopt, 20, terms, srtp, False, RTX)


def sdp(data: bytes) -> None:
    offerer, answerer = _negotiator(srtp=False), _negotiator(srtp=False)
    for text in data.decode(errors="replace").split(SEPARATOR.decode()):
        offerer.offer()
        with contextlib.suppress(ParseError, NegotiationError):
            offerer.accept(text)
        with contextlib.suppress(ParseError, NegotiationError):
            answer, outcome = answerer.answer(text)
            assert answer.isascii() and answerer.offer().isascii()
            for format in outcome.agreement.sending:
                codecs.CODECS[format.codec].encoder(format)


def datagrams() -> list[bytes]:
    talker = Talker("sip:x", "X", 2)
    report = packets.build_report(2, [talker], reference_time=1, echo=(1, 1))
    repairs: list[packets.Nack | notices.Notice] = [
        notices.Hello(0, (1,)),
        notices.Welcome(1),
        notices.Span(2, 0, 5, True, 1, 0.5, talker),
        notices.Receipt(0, 3, 3, True),
        packets.Nack(2, [1, 2]),
        packets.Nack(2, [4], gone=True),
    ]
    return [
        report + packets.build_repairs(2, repairs[:2]),
        tbcp.encode(tbcp.Request(2, tbcp.Priority.HIGH, 1)),
        tbcp.encode(tbcp.Connect(2, "a", "b", "c", invited=("d",), participants=1)),
        tbcp.encode(tbcp.Taken(2, 2, "sip:x", "X", 3, anonymous_identity="y")),
        *(packets.RtpPacket(111, 0, n, 960 * n, 2, b"\x48" * 20).serialize() for n in (1, 5, 2)),
        packets.RtpPacket(120, 0, 1, 2880, 7, b"\0\3" + b"\x48" * 20).serialize(),
        report + packets.build_repairs(2, repairs[2:]),
        packets.build_report_request(2, 1),
        tbcp.encode(tbcp.Release(2, 5)),
    ]


def seeds(target: str) -> list[bytes]:
    if target == "payload":
        starts = (b"\xf0\x7c", b"\x4b\x82\1ab", b"\xf0\x04" + bytes(17), b"\xf0\x44" + bytes(5))
        return [bytes([choice]) + start for choice in range(32) for start in starts]
    if target == "sdp":
        offers = [_negotiator(srtp).offer() for srtp in (True, False)] + [PHONE.format(2)]
        return [offer.encode() for offer in (*offers, SEPARATOR.decode().join(offers))]
    if target == "phone":
        sent = [
            (101, b"\x0a\x8a\0\1"),
            (0, bytes(160)),
            (13, b"@"),
            (0, bytes(80)),
            (101, b"\x0b" * 4),
        ]
        made = (packets.RtpPacket(t, 0, n, 800 * n, 2, body) for n, (t, body) in enumerate(sent))
        return [SEPARATOR.join([*(each.serialize() for each in made), datagrams()[0], b"Signal=*"])]
    if target == "server":
        others = [b"\1" + each.replace(b"\0\0\0\2", b"\0\0\0\3", 1) for each in datagrams()]
        return [SEPARATOR.join([others[0], *(b"\0" + each for each in datagrams()), *others[8:]])]
    return [SEPARATOR.join(datagrams()), SEPARATOR.join(datagrams()) + b"x"]
