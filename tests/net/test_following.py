"""What moves a member to another address, and what does not."""

import asyncio
import contextlib
import re

import pytest

from pocclient import Talker, tbcp
from pocclient.model import Channel
from pocclient.net import keep_alive
from pocclient.net.addresses import parse_target
from pocclient.net.link import Link
from pocclient.net.udp import UdpSocket
from pocclient.rtp import packets
from pocclient.rtp.negotiation import Route
from pocclient.rtp.srtp import Cipher, Key
from pocclient.sdp import endpoint
from pocclient.server import serve
from tests.support.sessions import group
from tests.support.sound import tone

SSRC = 7
REPORT = packets.build_report(SSRC, [Talker("sip:ann@example.org", ssrc=SSRC)])


def audio(number=1, ssrc=SSRC):
    return packets.RtpPacket(0, False, number, 160 * number, ssrc, bytes(160)).serialize()


class Port:
    @classmethod
    async def at(cls, host, towards=None):
        self = cls()
        self.socket, self.towards, self.got = await UdpSocket.bind(host), towards, []
        self.address = self.socket.address
        self.socket.on_datagram = lambda data, _: self.got.append(data)
        return self

    async def send(self, data):
        self.socket.send(data, self.towards)
        await asyncio.sleep(0.05)


async def leg(channels=Channel, keys=None):
    """Return a server's link, what it lets in, and the peer's port that its SDP named."""
    socket, passed = await UdpSocket.bind("198.51.100.1"), []
    link, home = Link([socket], follow=True), await Port.at("192.0.2.1", socket.address)
    link.direct(dict.fromkeys(channels, Route(socket.address[1], home.address)), keys)
    link.on_datagram = passed.append
    return link, passed, home


async def test_audio_from_elsewhere_waits_for_a_report():
    link, passed, home = await leg()
    await home.send(REPORT)
    away = await Port.at("192.0.2.2", home.towards)
    await away.send(audio(ssrc=8))
    assert away.got == []
    await away.send(audio())
    assert link.remote == home.address and passed == [REPORT]
    assert [packets.parse(data).wants_report for data in away.got] == [True]
    await away.send(REPORT)
    assert link.remote == away.address and passed == [REPORT, audio(), REPORT]


async def test_a_late_report_from_the_old_address_is_no_move_back():
    link, _, home = await leg()
    away = await Port.at("192.0.2.2", home.towards)
    for port in (home, away, home):
        await port.send(REPORT)
    assert link.remote == away.address


async def test_with_srtp_only_an_authentic_packet_moves_the_peer():
    keys = (Key(), Key())
    link, passed, home = await leg(keys=keys)
    protect = Cipher(keys[1], outbound=True).apply
    first = protect(audio(1))
    await home.send(first)
    away = await Port.at("192.0.2.2", home.towards)
    for unfit in (REPORT, first):
        await away.send(unfit)
    assert link.remote == home.address and away.got == []
    await away.send(protect(audio(2)))
    assert link.remote == away.address and passed == [audio(1), audio(2)]


async def test_a_phone_that_sends_from_another_port_is_answered_at_its_own():
    link, passed, home = await leg([Channel.RTP])
    await (await Port.at(home.address[0], home.towards)).send(audio())
    assert passed == [audio()] and link.remote == home.address


async def test_each_silent_port_of_a_client_is_kept_open():
    ours = await UdpSocket.bind_pair("192.0.2.1")
    theirs = {channel: await Port.at("198.51.100.1") for channel in Channel}
    with contextlib.closing(Link(ours)) as link:
        link.direct(
            {c: Route(ours[c is Channel.RTCP].address[1], theirs[c].address) for c in theirs}
        )
        await asyncio.sleep(60)
        before = len(theirs[Channel.RTP].got)
        await asyncio.sleep(60)
    assert len(theirs[Channel.RTP].got) - before == 4 and not theirs[Channel.RTCP].got
    assert all(map(keep_alive.is_one, theirs[Channel.TBCP].got)) and theirs[Channel.TBCP].got


@pytest.mark.parametrize("claim", ["audio", "another's name"])
async def test_a_direct_member_is_not_moved_by(claim):
    async with serve() as server:
        home = await Port.at("192.0.2.1", parse_target(server.address))
        away = await Port.at("192.0.2.2", home.towards)
        await home.send(REPORT)
        (member,) = server._core.members
        other = packets.build_report(SSRC, [Talker("sip:eve@example.org", ssrc=SSRC)])
        await away.send(audio() if claim == "audio" else other)
        assert member.address == home.address and all(len(data) == 12 for data in away.got)
        member.proven = True
        await away.send(REPORT)
        assert list(server._core.members) == [member]
        assert (member.address, member.proven) == (away.address, False)


@pytest.mark.parametrize("gap", [0, 0.005, 0.03])
@pytest.mark.parametrize("srtp", [False, True])
@pytest.mark.parametrize("loser_first", [False, True])
async def test_the_loser_of_a_forked_offer_does_not_keep_the_media(gap, loser_first, srtp):
    async with group("a") as (server, a), server.leg("sip:b", srtp=srtp) as leg, endpoint() as us:
        offer = leg.offer()
        async with endpoint() as loser:
            answers = [lambda: leg.accept(us.answer(offer)), lambda: loser.answer(offer)]
            answers[loser_first]()
            await asyncio.sleep(gap)
            answers[not loser_first]()
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.02)
        await a.say(tone(0.2))
        await asyncio.sleep(0.1)
        assert us.session.stats.packets_received == a.stats.packets_sent


async def test_a_handset_that_sends_audio_from_another_port_is_answered_at_its_own():
    async with group("ann") as (server, ann), server.leg("sip:bob") as leg:
        with contextlib.ExitStack() as stack:
            audio, floor, sender = [
                stack.enter_context(contextlib.closing(await UdpSocket.bind("127.0.0.1")))
                for _ in range(3)
            ]
            got = []
            audio.on_datagram = lambda data, source: got.append(data)
            answer = leg.answer(
                f"v=0\nc=IN IP4 127.0.0.1\nm=audio {audio.address[1]} RTP/AVP 0\n"
                f"m=application {floor.address[1]} udp TBCP\n"
            )
            to_audio, to_floor = (("127.0.0.1", int(p)) for p in re.findall(r"m=\w+ (\d+)", answer))
            floor.send(tbcp.encode(tbcp.Request(5)), to_floor)
            await asyncio.sleep(0.1)
            sender.send(packets.RtpPacket(0, 1, 0, 0, 5, bytes(160)).serialize(), to_audio)
            floor.send(tbcp.encode(tbcp.Release(5, 0)), to_floor)
            await asyncio.sleep(0.1)
            await ann.say(tone(0.5))
            assert ann.stats.packets_received == 1 and len(got) >= 25
