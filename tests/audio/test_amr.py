"""RFC 4867's payload format, mode control and silence frames."""

import ctypes

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pocclient
from pocclient import Audio, ParseError
from pocclient.audio import codecs
from pocclient.audio.codecs import amr
from pocclient.audio.codecs.amr_payload import NARROWBAND_BITS, WIDEBAND_BITS, Frame, pack, unpack
from pocclient.model import PayloadFormat
from tests.support.programs import need_codec
from tests.support.sessions import group, join
from tests.support.sound import SHORT, frames, tone


def ones(bits):
    return ((1 << bits) - 1 << -bits % 8).to_bytes((bits + 7) // 8)


def bit_string(data):
    return "".join(f"{byte:08b}" for byte in data)


def test_bandwidth_efficient_layout():
    # The second example of section 4.3.5: speech, SID, NO_DATA and speech, asking for mode 1.
    listed = [Frame(0, ones(132)), Frame(9, bytes(5)), Frame(15), Frame(1, ones(177))]
    payload = pack(listed, WIDEBAND_BITS, aligned=False, request=1)
    header = "0001" + "100001" + "110011" + "111111" + "000011"
    assert bit_string(payload) == header + "1" * 132 + "0" * 40 + "1" * 177 + "0" * 7
    assert unpack(payload, WIDEBAND_BITS, aligned=False) == listed


def test_octet_aligned_layout():
    listed = [Frame(5, ones(159)), Frame(5, bytes(20), intact=False)]
    payload = pack(listed, NARROWBAND_BITS, aligned=True, request=6)
    assert payload == b"\x60\xac\x28" + ones(159) + bytes(20)
    assert unpack(payload, NARROWBAND_BITS, aligned=True) == listed


@given(st.binary(max_size=80), st.booleans())
def test_arbitrary_payloads_raise_only_parse_errors(payload, aligned):
    try:
        listed = unpack(payload, NARROWBAND_BITS, aligned)
    except ParseError as error:
        assert "AMR" in str(error)
    else:
        assert unpack(pack(listed, NARROWBAND_BITS, aligned), NARROWBAND_BITS, aligned) == listed


def test_a_mode_request_is_followed_within_the_mode_set():
    need_codec("amr")
    format = PayloadFormat("amr", 97, 8000, {"octet-align": "1", "mode-set": "0,2,5"})
    encoder = amr.AMR.encoder(format)

    def modes(request):
        encoder.hear(bytes([request << 4]))
        payload = encoder.encode(tone(0.12, rate=8000).samples)
        return [frame.type for frame in unpack(payload, NARROWBAND_BITS, aligned=True)]

    assert modes(7) == [5] * 6
    assert modes(0) == [2, 2, 0, 0, 0, 0]
    assert modes(15) == [2, 2, 5, 5, 5, 5]


@pytest.mark.parametrize(("codec", "band"), [(amr.AMR, amr.NARROW), (amr.AMR_WB, amr.WIDE)])
def test_sid_and_no_data_are_quiet_and_speech_goes_on(codec, band):
    need_codec(codec.format.codec)
    # We never send silence frames ourselves, so the library is asked for them directly.
    library, output = amr._load(band.encoding.library), ctypes.create_string_buffer(64)
    create = library[f"{band.encoding.prefix}_init"]
    create.restype = ctypes.c_void_p
    state, encode = (
        ctypes.c_void_p(create(1)),
        library[f"{band.encoding.prefix}_{band.encoding.verb}"],
    )
    room = Audio(np.random.default_rng(1).normal(0, 0.001, codec.rate), codec.rate)
    speech = Audio(SHORT.resample(codec.rate).samples[: codec.rate], codec.rate)
    listed = []
    for frame in frames(Audio.join([speech, room, speech])):
        size = encode(state, 7, ctypes.create_string_buffer(bytes(frame)), output, band is amr.WIDE)
        listed.append(Frame(output.raw[0] >> 3 & 15, output.raw[1:size]))
    assert {band.speech_modes, 15} <= {frame.type for frame in listed}
    decoder = codec.decoder(codec.format)
    payloads = [pack(listed[at : at + 10], band.bits, aligned=True) for at in range(0, 150, 10)]
    before, pause, after = np.concatenate([decoder.decode(each) for each in payloads]).reshape(
        3, -1
    )
    assert 3 < pause[-800:].std() < 60
    assert after.std() == pytest.approx(before.std(), rel=0.1)


@pytest.mark.parametrize("fmtp", [{"crc": "1"}, {"interleaving": "4"}, {"mode-set": "9"}])
def test_options_that_we_lack_are_declined(fmtp):
    assert amr.NARROW.adopt(fmtp) is None


def test_without_the_libraries_it_is_not_offered_and_the_package_is_named(monkeypatch):
    monkeypatch.setattr(amr, "_load", lambda name: None)
    assert not any("amr" in format.codec for format in codecs.offer_formats())
    with pytest.raises(pocclient.AudioError, match="libopencore-amrwb0 and libvo-amrwbenc0"):
        pocclient.connect("127.0.0.1", codec="AMR-WB")


async def test_a_server_relays_what_it_cannot_decode_and_a_listener_says_what_it_lacks(
    monkeypatch, caplog
):
    need_codec("amr")
    with monkeypatch.context() as uninstalled:
        uninstalled.setattr(amr, "_load", lambda name: None)
        async with group("bare") as (server, bare):
            uninstalled.undo()
            async with join(server.address, "a", codec="amr") as a, join(server.address, "b") as b:
                await a.say(tone(0.1))
    assert (b.stats.packets_received, bare.stats.packets_received) == (6, 0)
    assert caplog.text.count("libopencore-amrnb0") == 1
