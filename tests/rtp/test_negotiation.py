"""What two ends agree on, from SDP as other makers write it."""

import base64
import re

import pylibsrtp
import pytest

from pocclient import NegotiationError, ParseError
from pocclient.audio import codecs
from pocclient.model import Channel, FloorTerms
from pocclient.rtp import packets, sdp
from pocclient.rtp.negotiation import Negotiator
from pocclient.rtp.srtp import Cipher, Key

HEAD = "v=0\no=x 1 1 IN IP4 192.0.2.2\ns=-\nc=IN IP4 192.0.2.2\nt=0 0\n"
PCMU = "m=audio 4000 RTP/AVP 0\n"
FLOOR = "m=application 4002 udp TBCP\n"
RTX = "m=audio 4000 RTP/AVPF 0 8 96\na=rtpmap:96 RTX/8000\na=fmtp:96 apt=8;rtx-time=3000\n"
SECRETS = [bytes(range(30)), bytes(range(1, 31))]
FIRST, SECOND = (f"inline:{base64.b64encode(secret).decode()}" for secret in SECRETS)
CRYPTO = f"a=crypto:7 AES_CM_128_HMAC_SHA1_80 {FIRST}\n"


def end(*, server=True, repair=True, srtp=False, ptime=20, codec=None):
    rtx_types = codecs.DIRECT_RTX if repair else {}
    formats = codecs.offer_formats(codec)
    rest = (formats, codecs.adopt, ptime, FloorTerms(), srtp, not server, rtx_types)
    return Negotiator("192.0.2.1", 6000, 6001, 1, *rest)


def exchange(offerer, answerer):
    answer, theirs = answerer.answer(offerer.offer())
    return offerer.accept(answer).agreement, theirs.agreement


@pytest.mark.parametrize("client_offers", [False, True])
@pytest.mark.parametrize("repairs", [(True, True), (True, False), (False, True)])
def test_repair_needs_both_ends(client_offers, repairs):
    ends = (
        end(server=not client_offers, repair=repairs[0]),
        end(server=client_offers, repair=repairs[1]),
    )
    usable = {codec.format.payload_type for codec in codecs.available()} if all(repairs) else ()
    expected = {number: codecs.DIRECT_RTX[number] for number in usable}
    for agreement in exchange(*ends):
        assert agreement.rtx_sending == expected
        assert agreement.rtx_receiving == {rtx: number for number, rtx in expected.items()}
        assert not agreement.receiving.keys() & agreement.rtx_receiving.keys()


@pytest.mark.parametrize(
    ("lines", "agreed"),
    [
        (RTX + "a=rtcp-fb:* nack\n" + FLOOR, {8: 96}),
        (RTX + "a=rtcp-fb:8 NACK\n" + FLOOR, {8: 96}),
        (RTX + "a=rtcp-fb:0 nack\na=rtcp-fb:* nack pli\n" + FLOOR, {}),
        (RTX.replace("apt=8", "apt=96") + "a=rtcp-fb:* nack\n" + FLOOR, {}),
        (RTX + "a=rtcp-fb:* nack\n", {}),
    ],
)
def test_repair_takes_the_offers_numbers(lines, agreed):
    answer, outcome = end().answer(HEAD + lines)
    assert outcome.agreement.rtx_sending == agreed
    assert ("a=fmtp:96 apt=8\r\n" in answer) == bool(agreed)
    feedback = re.findall(r"a=rtcp-fb:.* nack", answer)
    assert feedback == (re.findall(r"a=rtcp-fb:.* nack", lines.lower()) if agreed else [])


def test_repair_with_an_answer_that_has_numbers_of_its_own():
    us = end(server=False)
    us.offer()
    agreement = us.accept(HEAD + RTX + "a=rtcp-fb:* nack\n" + FLOOR).agreement
    assert (agreement.rtx_sending, agreement.rtx_receiving) == ({8: 96}, {96: 8, 117: 8})


def test_the_longest_offer_of_a_client_stays_small():
    assert len(end(server=False, srtp=True).offer()) < 960


@pytest.mark.parametrize("profile", ["RTP/AVPF", "RTP/SAVPF", "rtp/savp"])
def test_an_answer_keeps_the_profile(profile):
    secure = "S" in profile.upper()
    answer, outcome = end().answer(HEAD + PCMU.replace("RTP/AVP", profile) + CRYPTO * secure)
    assert f"m=audio 6000 {profile} 0\r\n" in answer and bool(outcome.keys) == secure
    with pytest.raises(NegotiationError, match="encryption"):
        end().answer(HEAD + PCMU.replace("AVP", "SAVPF"))


@pytest.mark.parametrize(
    ("first", "second", "srtp"),
    [
        ("m=audio 5000 RTP/AVP 18\n", PCMU, False),
        ("m=audio 0 RTP/AVP 0\n", PCMU, False),
        ("m=audio 5000 UDP/TLS/RTP/SAVPF 0\n", PCMU, False),
        ("m=audio 5000 RTP/SAVP 0\n" + CRYPTO.replace("AES_CM", "F8"), PCMU, False),
        ("m=audio 5000 RTP/AVP 0\nc=IN IP6 2001:db8::1\n", PCMU, False),
        ("m=audio 5000 RTP/AVP 0\n", PCMU.replace("AVP", "SAVP") + CRYPTO, False),
        ("m=audio 5000 RTP/AVP 0\n", PCMU.replace("AVP", "SAVP") + CRYPTO, True),
    ],
)
def test_the_second_audio_section(first, second, srtp):
    us = end(srtp=srtp)
    answer, outcome = us.answer(HEAD + first + second)
    assert re.findall(r"m=audio (\d+)", answer) == ["0", "6000"]
    assert outcome.routes[Channel.RTP].remote == ("192.0.2.2", 4000)
    assert us.offer() == answer


@pytest.mark.parametrize(
    "fmtp",
    [
        "octet-align=1 mode-set=0,2",
        "mode-set=0,2,octet-align=1",
        "Mode-Set = 0,2,\tOctet-Align = 1;",
        'octet-align;mode-set="0,2"',
        "octet-align=1\na=fmtp:97 mode-set=0,2\0",
    ],
)
def test_parameters_in_other_spellings(fmtp):
    audio = f"m=audio 4000 RTP/AVP 97\na=rtpmap:97 AMR/8000\na=fmtp:97 {fmtp}"
    assert sdp.parse(HEAD + audio)[0].parameters("97") == {"octet-align": "1", "mode-set": "0,2"}


def test_media_and_address_lines_in_other_spellings():
    lines = "m=video 0 RTP/AVP\nm=audio\t4000\tRTP/AVP\t0\nc=IN IP6 [2001:db8::1]\n"
    declined, audio = sdp.parse(HEAD + lines)
    assert (declined.port, audio.port, audio.host) == (0, 4000, "2001:db8::1")
    with pytest.raises(ParseError, match="formats"):
        sdp.parse(HEAD + "m=audio 4000 RTP/AVP\n")


def test_an_rtpmap_without_a_rate():
    maps = "a=rtpmap:8 PCMA\na=rtpmap:96 opus\na=rtpmap:97 telephone-event\n"
    answer, outcome = end().answer(HEAD + "m=audio 4000 RTP/AVP 8 96 97\n" + maps)
    assert [format.clock_rate for format in outcome.agreement.sending] == [8000, 48000]
    assert "a=rtpmap:97 telephone-event/8000\r\n" in answer and outcome.agreement.key_types == {97}


@pytest.mark.parametrize(
    ("lines", "ptimes"),
    [
        (PCMU, [20]),
        (PCMU + "a=ptime:30\n", [30]),
        (PCMU + "a=ptime:60\na=maxptime:40\n" + FLOOR, [40]),
        (PCMU + "a=maxptime:40\n" + FLOOR, range(41)),
        (PCMU + FLOOR, range(401)),
    ],
)
def test_the_packet_times_that_others_take(lines, ptimes):
    assert list(end().answer(HEAD + lines)[1].agreement.ptimes) == list(ptimes)


def test_our_own_clients_take_any_packet_time():
    client, server = exchange(end(server=False, ptime=60), end())
    assert client.ptime == 60 and server.ptimes == range(401)


def test_the_floor_in_the_answer_is_given_once():
    client, server = end(server=False), end()
    assert not server.answer(client.offer())[1].agreement.wants_floor
    client.asks_for_floor = True
    assert server.answer(client.offer())[1].agreement.wants_floor
    assert client.accept(server.grant()).agreement.granted
    assert "tb_granted=0" in server.offer()


def test_a_move_changes_only_the_address_and_the_version():
    us = end(server=False, srtp=True)
    before = us.offer()
    us.move("198.51.100.7", 7000, 7001)
    moved = before.replace("192.0.2.1", "198.51.100.7").replace(" 6000 ", " 7000 ")
    assert us.offer() == us.offer() == moved.replace("o=- 1 1 ", "o=- 1 2 ")


@pytest.mark.parametrize(("suite", "tag_length"), [("80", 10), ("32", 4)])
def test_each_packet_names_its_key(suite, tag_length):
    key = Key.parse(f"1 AES_CM_128_HMAC_SHA1_{suite} {FIRST}|2^20|1:4;{SECOND}|258:4 WSH=64")
    cipher, kinds = Cipher(key, outbound=False), pylibsrtp.Policy
    profile = getattr(kinds, f"SRTP_PROFILE_AES128_CM_SHA1_{suite}")
    audio, report = packets.RtpPacket(payload=b"x").serialize(), packets.build_report(1, [])
    for secret, number in zip(SECRETS, (1, 258), strict=True):
        theirs = pylibsrtp.Session(kinds(secret, kinds.SSRC_ANY_OUTBOUND, srtp_profile=profile))
        pairs = (
            (audio, theirs.protect(audio), tag_length),
            (report, theirs.protect_rtcp(report), 10),
        )
        for plain, sent, tag in pairs:
            assert cipher.apply(sent) is None
            assert cipher.apply(sent[:-tag] + (9).to_bytes(4) + sent[-tag:]) is None
            assert cipher.apply(sent[:-tag] + number.to_bytes(4) + sent[-tag:]) == plain


@pytest.mark.parametrize(
    ("rest", "usable"),
    [
        ("|2^31", True),
        ("|1048576", True),
        ("|256:1", False),
        (f"|1:4;{SECOND}|2:2", False),
        (" UNENCRYPTED_SRTP", False),
        (" KDR=4", False),
        (" KDR=0 wsh=64", True),
        ("AAAA", False),
    ],
)
def test_which_keys_can_be_honoured(rest, usable):
    assert (Key.parse(f"1 AES_CM_128_HMAC_SHA1_80 {FIRST}{rest}") is not None) == usable
