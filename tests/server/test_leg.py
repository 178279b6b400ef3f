"""Other makers' handsets on a leg, and other makers' servers before our client."""

import asyncio
import contextlib
import itertools
import re

import pytest

from pocclient import DenyReason, InvalidArgument, NetworkError, Priority, State, Talker, tbcp
from pocclient.audio.codecs import CODECS
from pocclient.rtp import packets
from pocclient.rtp.packets import wrapped
from pocclient.sdp import endpoint
from pocclient.server import Policy, Rights, leg
from tests.support.phone import AUDIO, COMFORT_NOISE, phone_in
from tests.support.programs import need_codec
from tests.support.repair import Ear, field
from tests.support.sessions import group, heard, join, scripted_server
from tests.support.sound import frames, loud_seconds, tone

FLOOR = "m=application {port} udp TBCP\r\n"
HANDSET = AUDIO + FLOOR
AMR = "m=audio {port} RTP/AVP 106\r\na=rtpmap:106 AMR/8000\r\na=fmtp:106 mode-set=0,2\r\n"


async def take_floor(handset):
    handset.send(tbcp.encode(tbcp.Request(handset.ssrc)))
    await asyncio.sleep(0.1)


def release(handset):
    handset.send(tbcp.encode(tbcp.Release(handset.ssrc, handset.sequence % 2**16)))


@pytest.mark.parametrize("codec", ["amr", "opus"])
async def test_each_listener_gets_its_own_modes_and_packet_time(codec):
    need_codec("amr")
    async with (
        group("ann", "bob", codec=codec) as (server, ann, bob),
        phone_in(server, AMR + "a=ptime:160\r\n" + FLOOR, "sip:slow") as slow,
        phone_in(server, AMR + "a=ptime:40\r\n", "sip:phone") as phone,
    ):
        await ann.say(tone(1.5))
        assert (await anext(bob.bursts())).codec == codec
        await asyncio.sleep(1)
    framing = CODECS["amr"].framing(False)
    for listener, count in ((slow, 8), (phone, 2)):
        kinds = [[piece.kind >> 1 for piece in framing.split(p.payload)] for p in listener.heard]
        assert kinds == [[2] * count] * len(kinds) and 75 <= count * len(kinds) <= 80
        assert {packet.payload_type for packet in listener.heard} == {106}


async def test_packets_too_long_for_srtp_are_split():
    async with (
        group("ann", codec="pcmu", ptime=400) as (server, ann),
        server.leg("sip:bob", srtp=True) as bobs,
        endpoint(srtp=True) as bob,
    ):
        bob.accept(bobs.answer(bob.offer()))
        await ann.say(tone(1.2))
        assert loud_seconds(await heard(bob.session)) == pytest.approx(1.2, abs=0.01)


@pytest.mark.parametrize("listener", [{}, {"repair": False}])
async def test_keys_and_comfort_noise_inside_a_handsets_burst_are_no_loss(listener):
    async with (
        group("ann", **listener) as (server, ann),
        phone_in(server, HANDSET) as handset,
        phone_in(server, user="sip:other") as phone,
    ):
        await take_floor(handset)
        await handset.speak(tone(0.2))
        await handset.press("5")
        await handset.speak(tone(0.2))
        for _ in range(6):
            handset.send(handset.packet(COMFORT_NOISE, b"\x40"))
            await asyncio.sleep(1)
            handset.timestamp += 8000
        await handset.speak(tone(0.2))
        handset.send(handset.packet(COMFORT_NOISE, b"\x40"))
        release(handset)
        await asyncio.sleep(0.05)
        assert server.talker is None
        burst = await anext(ann.bursts())
        recording = await burst.audio()
        assert recording.duration == pytest.approx(6.66, abs=0.01) and burst.loss == 0
        assert 0.6 <= loud_seconds(recording) < 0.75, "each pause begins with a fade"
        assert ann.stats.malformed == 0
        numbers = [packet.sequence_number for packet in phone.heard]
        assert [wrapped(b - a, 16) for a, b in itertools.pairwise(numbers)] == [1] * 29


async def test_keys_and_comfort_noise_from_a_server_are_no_loss():
    async with scripted_server() as (peer, session):
        peer.send(tbcp.Taken(1, peer.ssrc, "sip:bob"))
        for number, kind in enumerate([13, 0, 0, 101, 101, 13, 0, 0, 13]):
            payload = bytes(4) if kind else b"\x20\xa0" * 80
            peer.send_audio(payload, number, 160 * number, payload_type=kind, marker=number == 1)
            await asyncio.sleep(0.02)
        peer.send(tbcp.Idle(1))
        burst = await anext(session.bursts())
        assert (await burst.audio()).duration == pytest.approx(0.14) and burst.loss == 0


@pytest.mark.parametrize("repeats", [1, 2])
async def test_amr_redundancy_sounds_once_and_covers_a_loss(repeats):
    need_codec("amr")
    codec = CODECS["amr"]
    encoder, framing = codec.encoder(codec.format), codec.framing(True)
    payloads = [encoder.encode(frame.samples) for frame in frames(tone(1, rate=8000))]
    decoder = codec.decoder(codec.format)
    said = b"".join(decoder.decode(payload).tobytes() for payload in payloads)
    pieces = [framing.split(payload)[0] for payload in payloads]

    async def listen(session):
        burst = await anext(session.bursts())
        return sum([frame.duration async for frame in burst]), await burst.audio()

    async with scripted_server() as (peer, session):
        listening = asyncio.create_task(listen(session))
        for number in range(len(pieces)):
            first = max(0, number - repeats)
            payload = framing.join(pieces[first : number + 1])
            if number != 20:
                peer.send_audio(payload, number, 160 * first, payload_type=97, marker=not number)
            await asyncio.sleep(0.02)
        peer.send(tbcp.Idle(1))
        played, recording = await listening
    assert recording.samples.tobytes() == said and played == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("says_goodbye", [False, True])
async def test_a_handset_goes_on_under_a_new_ssrc(says_goodbye):
    async with group("ann") as (server, ann), phone_in(server, HANDSET) as handset:
        await take_floor(handset)
        await handset.speak(tone(0.3))
        if says_goodbye:
            handset.send(packets.build_report(handset.ssrc, [], left=[handset.ssrc]))
        handset.ssrc, handset.sequence, handset.timestamp = 0x2222, 9, 9
        if says_goodbye:
            await take_floor(handset)
        await handset.speak(tone(0.3))
        release(handset)
        await asyncio.sleep(1)
        assert ann.stats.packets_received == 30 and server.talker is None
        assert [member.ssrc for member in ann.members] == [0x2222]
        for burst in [await anext(ann.bursts()) for _ in range(2)]:
            assert burst.talker.name == "Phone"


async def test_a_handset_that_holds_its_call_gives_up_the_floor():
    async with group("ann") as (server, ann), phone_in(server, HANDSET) as handset:
        await take_floor(handset)
        await handset.speak(tone(0.2))
        handset.offer(AUDIO + "a=sendonly\r\n" + FLOOR)
        await handset.speak(tone(0.5))
        assert server.talker is None and ann.stats.packets_received == 10


@pytest.mark.parametrize("way", ["sdp", "srtp"])
async def test_a_member_that_fell_silent_comes_back_and_gets_what_it_missed(net, way):
    async with field(net) as f:
        ann, _, bob = await f.join("ann"), await f.join("cy"), await f.join("bob", way)
        ear = Ear(bob)
        f.fade("bob", 0, 50)
        await asyncio.sleep(25)
        assert len(f.server.members) == 2
        await ann.say(tone(1))
        f.server.reload(Policy(default_rights=Rights(max_priority=Priority.NONE)))
        await asyncio.sleep(30)
        assert [(burst.late, burst.loss) for burst in ear.bursts] == [(True, 0)]
        assert (await bob.press()).reason == DenyReason.LISTEN_ONLY


async def test_a_member_that_was_kicked_does_not_come_back(net):
    async with field(net) as f:
        await f.join("bob", "sdp")
        f.server.kick("bob")
        await asyncio.sleep(90)
        assert not f.server.members


async def test_a_key_that_has_met_too_many_talkers_ends_its_leg(monkeypatch):
    monkeypatch.setattr(leg, "MAX_SOURCES", 4)
    async with group() as (server,), server.leg("sip:bob", srtp=True) as bobs, endpoint() as bob:
        bobs.accept(bob.answer(bobs.offer()))
        staying = []
        for name in "abc":
            async with join(server.address, name) as talker:
                await talker.say(tone(0.1))
            await asyncio.sleep(0.1)
            staying.append(len(server.members))
        assert staying == [1, 1, 0]


@pytest.mark.parametrize("taken", [False, True])
async def test_a_call_that_counts_as_a_press_is_granted_in_the_answer(taken):
    async with (
        group("ann", "cy") as (server, ann, _),
        server.leg("sip:bob") as bobs,
        endpoint() as bob,
    ):
        if taken:
            await ann.press()
        bobs.implicit_request = True
        bob.accept(bobs.answer(bob.offer().replace("tb_granted=0", "tb_granted=1")))
        assert (bob.session.state is State.OFFERED) != taken
        assert (server.talker.uri == "sip:bob") != taken


async def test_a_new_offer_carries_new_rights():
    async with group() as (server,), server.leg("sip:bob") as bobs, endpoint() as bob:
        bob.accept(bobs.answer(bob.offer()))
        for level in (Priority.NORMAL, Priority.HIGH):
            assert bobs.renew_terms(Rights(max_priority=level))
            bobs.accept(bob.answer(bobs.offer()))
            assert bobs.member.agreement.floor.max_priority is level
        assert not bobs.renew_terms(Rights(max_priority=Priority.HIGH))


async def test_a_public_host_and_a_range_of_ports():
    async with group() as (server,), contextlib.AsyncExitStack() as stack:

        async def offer(**options):
            arguments = (server._group, Talker("sip:bob"), Rights(), "0.0.0.0")
            opened = await leg.MemberLeg.open(*arguments, srtp=False, standby=False, **options)
            return stack.enter_context(contextlib.closing(opened)).offer()

        options = {"public_host": "203.0.113.9", "media_ports": (4001, 4006)}
        offers = await offer(**options) + await offer(**options)
        assert sorted(re.findall(r"m=audio (\d+)", offers)) == ["4002", "4004"]
        assert set(re.findall(r"IP4 (\S+)", offers)) == {"203.0.113.9"}
        with pytest.raises(NetworkError, match="4001"):
            await offer(**options)
        with pytest.raises(InvalidArgument, match="cannot send to"):
            await offer()


async def test_reports_from_a_retransmission_stream_are_no_change_of_ssrc():
    rtx = "a=rtpmap:97 rtx/8000\r\na=fmtp:97 apt=0\r\na=rtcp-fb:* nack\r\n"
    offer = AUDIO.replace(" 0 96", " 0 96 97") + rtx + FLOOR
    async with group("ann") as (server, _), phone_in(server, offer) as handset:
        await take_floor(handset)
        handset.send(packets.build_report(0x2222, []))
        await asyncio.sleep(0.1)
        assert server.talker.ssrc == handset.ssrc


async def test_audio_that_a_key_press_overtook_is_kept():
    async with scripted_server() as (peer, session):
        for number, kind in [(0, 0), (2, 101), (1, 0), (3, 0)]:
            payload = bytes(4) if kind else b"\x20\xa0" * 80
            peer.send_audio(payload, number, 160 * number, payload_type=kind, marker=not number)
        peer.send(tbcp.Idle(1))
        burst = await anext(session.bursts())
        assert (await burst.audio()).duration == pytest.approx(0.08) and burst.loss == 0


async def test_a_talker_that_starts_its_numbers_afresh_is_still_transcoded():
    alaw = "m=audio {port} RTP/AVP 8\r\n"
    async with (
        group("ann") as (server, _),
        phone_in(server, HANDSET) as handset,
        phone_in(server, alaw, user="sip:phone") as phone,
    ):
        await take_floor(handset)
        await handset.speak(tone(0.5))
        handset.sequence -= 500
        await handset.speak(tone(0.5))
        release(handset)
        await asyncio.sleep(2)
    assert len(phone.heard) >= 48
