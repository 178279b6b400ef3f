"""Offer and answer, against SDP as handsets and phones write it."""

import asyncio
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pocclient
from pocclient import NegotiationError, ParseError, State, events, tbcp
from pocclient.rtp import packets
from pocclient.sdp import endpoint
from pocclient.testing import Network, ScriptedPeer
from tests.support.programs import need_codec
from tests.support.sessions import group, heard, next_event, rtp, speak, uri
from tests.support.sound import SPEECH, intelligibility, loud_seconds, tone

HEAD = "v=0\r\no=x 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
PCMU = "m=audio 4000 RTP/AVP 0\r\n"
FLOOR = "m=application 4002 udp TBCP\r\n"
HANDSET = (
    HEAD + "m=audio 4000 RTP/AVP 106\r\na=rtpmap:106 AMR/8000/1\r\n"
    "a=fmtp:106 octet-align=1; mode-set=0,1,2\r\na=ptime:160\r\na=maxptime:200\r\na=rtcp:4001\r\n"
    "m=video 4004 RTP/AVP 31\r\n"
    + FLOOR
    + "a=fmtp:TBCP queuing = 1;tb_priority=2 ;  timestamp=0; poc_lock=1\r\n"
)


@pytest.mark.parametrize("form", [HANDSET, "\ufeff" + HANDSET.replace("\r\n", "\n").lower()])
async def test_answering_a_handset(net, form):
    need_codec("amr")
    sent = []
    net.intercept = sent.append
    async with endpoint() as us, ScriptedPeer(port=4000) as media, ScriptedPeer(port=4002) as floor:
        answer = us.answer(form)
        assert re.findall(r"m=(\w+) (0 )?", answer) == [
            *[("audio", ""), ("video", "0 "), ("application", "")]
        ]
        assert "a=fmtp:106 octet-align=1; mode-set=0,1,2\r\n" in answer
        assert "a=fmtp:TBCP queuing=1; tb_priority=2; timestamp=0; tb_granted=0\r\n" in answer
        us.session.press("preemptive")
        assert await floor.expect(tbcp.Request) == tbcp.Request(us.session.me.ssrc, 2, None)
        floor.send(tbcp.Granted(1))
        await speak(us.session, tone(1))
    first = rtp(media)[0]
    # Eight frames of mode 2, the best of the set, each an entry and 15 bytes.
    assert (first.payload_type, len(first.payload), first.payload[1]) == (106, 129, 0x94)
    reports = [packets.parse(d.data) for d in sent if d.destination[1] == 4001]
    assert reports and all(r.sender and r.reference_time is None for r in reports)


async def test_without_tbcp_parameters_a_request_is_bare():
    async with endpoint() as us, ScriptedPeer(port=4002) as floor:
        us.answer(HEAD + PCMU + FLOOR)
        outcome = us.session.press("high")
        assert await floor.expect(tbcp.Request) == tbcp.Request(us.session.me.ssrc)
        floor.send(tbcp.Taken(1, 2, "sip:x"))
        assert (await outcome).reason == pocclient.DenyReason.FLOOR_TAKEN


async def test_a_priority_that_sdp_names_is_always_sent():
    async with endpoint() as us, ScriptedPeer(port=4002) as floor:
        us.answer(HEAD + PCMU + FLOOR + "a=fmtp:TBCP tb_priority=1\r\n")
        us.session.press()
        assert (await floor.expect(tbcp.Request)).priority is tbcp.Priority.NORMAL


@pytest.mark.parametrize(
    "limit", [PCMU + FLOOR + "a=fmtp:TBCP tb_priority=0\r\n", PCMU + "a=sendonly\r\n" + FLOOR]
)
async def test_listen_only(limit):
    async with endpoint() as us:
        us.answer(HEAD + limit)
        assert (await us.session.press()).reason == pocclient.DenyReason.LISTEN_ONLY


async def test_hold_stops_the_talker_and_resume_lets_it_ask_again():
    async with endpoint() as us, ScriptedPeer(port=4000) as media, ScriptedPeer(port=4002) as floor:
        us.answer(HEAD + PCMU + FLOOR)
        for count in (5, 10):
            us.session.press()
            await floor.expect(tbcp.Request)
            floor.send(tbcp.Granted(1))
            await speak(us.session, tone(0.1, rate=8000))
            assert "a=inactive" in us.answer(HEAD + PCMU + "a=inactive\r\n" + FLOOR)
            await speak(us.session, tone(0.5, rate=8000))
            assert len(media.audio) == pytest.approx(count, abs=2)
            await floor.expect(tbcp.Release)
            floor.send(tbcp.Idle(1))
            await asyncio.sleep(0.1)
            us.answer(HEAD + PCMU + FLOOR)


async def test_an_initial_grant_is_an_offer_and_the_answers_numbers_are_used():
    async with endpoint() as us, ScriptedPeer(port=4000) as peer:
        assert "a=rtpmap:111 opus/48000/2\r\n" in us.offer()
        us.accept(
            HEAD + "m=audio 4000 RTP/AVP 120\r\na=rtpmap:120 OPUS/48000/2\r\na=rtcp-mux\r\n"
            "m=application 4000 udp TBCP\r\na=fmtp:TBCP tb_granted=1\r\n"
        )
        assert us.session.state is State.OFFERED
        us.session.press()
        await speak(us.session, tone(0.1))
        assert rtp(peer)[0].payload_type == 120 and not peer.messages


async def test_a_server_that_sends_no_reports_is_not_lost():
    async with endpoint() as us:
        us.answer(HEAD + PCMU + FLOOR)
        await asyncio.sleep(100)
        assert us.session.state is State.NO_PERMISSION


@pytest.mark.parametrize(
    ("offer", "error", "cause"),
    [
        ("hello", ParseError, "v=0"),
        (HEAD + "m=audio 99999 RTP/AVP 0\r\n", ParseError, "Line 6"),
        (HEAD.replace("c=IN IP4 127.0.0.1\r\n", "") + PCMU, ParseError, "no address"),
        (HEAD + "a=x\r\n" * 5000, ParseError, "limit"),
        (HEAD + "m=audio 4000 RTP/AVP 18\r\na=rtpmap:18 G729/8000\r\n", NegotiationError, "g729"),
        (HEAD + PCMU, NegotiationError, "floor control"),
        (HEAD + FLOOR, NegotiationError, "audio"),
        (HEAD + PCMU.replace("AVP", "SAVP") + FLOOR, NegotiationError, "encryption"),
        (HEAD.replace("IP4 127.0.0.1", "IP6 ::1") + PCMU + FLOOR, NegotiationError, "IP version"),
    ],
)
async def test_what_cannot_work_says_why(offer, error, cause):
    async with endpoint() as us:
        with pytest.raises(error, match=cause):
            us.answer(offer)


@given(st.lists(st.tuples(st.integers(0, len(HANDSET)), st.text(max_size=4)), max_size=4))
def test_damaged_sdp_raises_only_our_errors(edits):
    text = HANDSET
    for at, junk in edits:
        text = text[:at] + junk + text[at + 2 :]

    async def answer():
        async with endpoint() as us:
            try:
                return us.answer(text)
            except (ParseError, NegotiationError):
                return ""

    assert all(re.fullmatch(r"[a-z]=[ -~]+", line) for line in Network().run(answer()).splitlines())


@pytest.mark.parametrize("srtp", [False, True])
@pytest.mark.parametrize("we_offer", [False, True])
async def test_both_roles_against_the_server(srtp, we_offer):
    async with (
        group("direct") as (server, direct),
        server.leg(uri("signalled"), "S", srtp=srtp) as leg,
        endpoint(srtp=srtp, user="sip:liar") as us,
    ):
        for _ in range(2):
            if we_offer:
                us.accept(leg.answer(us.offer()))
            else:
                leg.accept(us.answer(leg.offer()))
            for talker, listener in ((us.session, direct), (direct, us.session)):
                await talker.say(tone(0.5))
                assert loud_seconds(await heard(listener)) == pytest.approx(0.5, abs=0.01)
        assert us.session.encrypted == srtp
        assert (await next_event(direct, events.Taken)).talker.uri == uri("signalled")


@pytest.mark.parametrize("codec", ["pcma", "amr"])
async def test_a_listener_without_the_talkers_codec_gets_its_own(codec):
    need_codec(codec)
    async with group("a") as (server, a), server.leg("sip:b") as leg, endpoint(codec=codec) as b:
        b.accept(leg.answer(b.offer()))
        for _ in range(2):
            await a.say(SPEECH)
            burst = await anext(b.session.bursts())
            recording = await burst.audio()
            assert burst.codec == codec and recording.duration >= SPEECH.duration
            assert intelligibility(SPEECH, recording) > 0.9


async def test_srtp_is_never_given_up():
    async with endpoint(srtp=True) as us:
        with pytest.raises(NegotiationError, match="encryption"):
            us.answer(HEAD + PCMU + FLOOR)
        offer = us.offer()
        for answer in (HEAD + PCMU + FLOOR, offer):
            with pytest.raises(NegotiationError, match="encryption"):
                us.accept(answer)


async def test_forged_and_replayed_packets_have_no_effect(net):
    sent = []
    net.intercept = sent.append
    async with (
        group("direct") as (server, direct),
        server.leg("sip:b", srtp=True) as leg,
        endpoint(srtp=True) as us,
    ):
        offer = us.offer()
        answer = leg.answer(offer)
        us.accept(answer)
        assert len(set(re.findall(r"inline:(\S+)", offer + answer))) == 2
        await us.session.say(tone(0.2))
        await direct.say(tone(0.2))
        await asyncio.sleep(5)
        ours = us._media.link.sockets[0].address
        recorded = [d for d in sent if ours in (d.source, d.destination)]
        assert not any(b"PoC1" in datagram.data for datagram in recorded)
        heard_before = direct.stats.packets_received, us.session.stats.packets_received
        for datagram in recorded:
            net._send(*datagram[1:])
            net._send(("127.0.0.1", 9), *datagram[2:])
        server_side = next(d.source for d in recorded if d.destination == ours)
        net._send(server_side, ours, tbcp.encode(tbcp.Granted(1)))
        await asyncio.sleep(0.1)
        assert us.session.state is State.NO_PERMISSION and server.talker is None
        assert (direct.stats.packets_received, us.session.stats.packets_received) == heard_before
        await direct.say(tone(0.2))
        assert us.session.stats.packets_received > heard_before[1]


@pytest.mark.parametrize("srtp", [False, True])
async def test_media_follows_a_client_behind_nat(srtp):
    async with (
        group("direct") as (server, direct),
        server.leg("sip:b", srtp=srtp) as leg,
        endpoint(srtp=srtp) as us,
    ):
        us.accept(leg.answer(us.offer().replace("127.0.0.1", "127.9.9.9")))
        await direct.say(tone(0.5))
        assert loud_seconds(await heard(us.session)) == pytest.approx(0.5, abs=0.01)
