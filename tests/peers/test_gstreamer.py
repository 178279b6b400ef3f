"""Audio both ways between us and GStreamer."""

import asyncio
import subprocess

import pytest

from pocclient import Audio, tbcp
from pocclient.audio.codecs import CODECS
from pocclient.audio.codecs.amr_payload import NARROWBAND_BITS, pack, unpack
from tests.support.programs import need, need_codec, unavailable
from tests.support.sessions import heard, scripted_server
from tests.support.sound import SHORT, SHORT_FILE, intelligibility
from tests.support.wireshark import WARNINGS, tshark, write

AMR = ",octet-align=(string)1,encoding-params=(string)1"
# codec: (encoding name and other caps, sending elements, receiving elements)
ELEMENTS = {
    "opus": ("OPUS", "opusenc ! rtpopuspay", "rtpopusdepay ! opusdec"),
    "pcmu": ("PCMU", "mulawenc ! rtppcmupay max-ptime=20000000", "rtppcmudepay ! mulawdec"),
    "pcma": ("PCMA", "alawenc ! rtppcmapay", "rtppcmadepay ! alawdec"),
    "g722": ("G722", "avenc_g722 ! rtpg722pay", "rtpg722depay ! avdec_g722"),
    "amr": ("AMR" + AMR, "amrnbenc ! rtpamrpay", "rtpamrdepay ! amrnbdec"),
    "amr-wb": ("AMR-WB" + AMR, "voamrwbenc band-mode=8 ! rtpamrpay", "rtpamrdepay ! amrwbdec"),
}


def launch(pipeline, data=b""):
    """RTP goes in and out with RFC 4571 framing, so that nothing depends on timing."""
    command = [need("gst-launch-1.0", "gstreamer1.0-tools"), "-q", *pipeline.split()]
    result = subprocess.run(command, input=data, capture_output=True, timeout=60)
    if b"no element" in result.stderr:
        unavailable("needs GStreamer's good, bad, ugly and libav plugins")
    assert result.returncode == 0, result.stderr
    return result.stdout


def gstreamer_packets(name):
    need_codec(name)
    number = CODECS[name].format.payload_type
    stream = launch(
        f"filesrc location={SHORT_FILE} ! flacparse ! flacdec ! audioconvert ! audioresample "
        f"! {ELEMENTS[name][1]} pt={number} ! rtpstreampay ! fdsink"
    )
    while stream:
        end = 2 + int.from_bytes(stream[:2])
        yield stream[2:end]
        stream = stream[end:]


@pytest.mark.parametrize(
    ("name", "ptime"), [*((n, 20) for n in ELEMENTS), ("opus", 10), ("amr", 160)]
)
async def test_gstreamer_decodes_our_rtp(name, ptime):
    need_codec(name)
    async with scripted_server(codec=name, ptime=ptime) as (peer, session):
        saying = asyncio.create_task(session.say(SHORT))
        await peer.expect(tbcp.Request)
        peer.send(tbcp.Granted(1))
        await saying
    format = CODECS[name].format
    caps = f"media=audio,clock-rate={format.clock_rate},encoding-name={ELEMENTS[name][0]}"
    samples = launch(
        f"fdsrc ! application/x-rtp-stream,{caps},payload={format.payload_type} ! rtpstreamdepay "
        f"! {ELEMENTS[name][2]} ! audioconvert ! audioresample "
        "! audio/x-raw,format=S16LE,rate=16000,channels=1 ! fdsink",
        b"".join(len(packet).to_bytes(2) + packet for packet in peer.audio),
    )
    decoded = Audio.from_bytes(samples, 16000)
    assert decoded.duration == pytest.approx(len(peer.audio) * ptime / 1000, abs=0.02)
    assert intelligibility(SHORT, decoded) > 0.93


@pytest.mark.loopback
@pytest.mark.parametrize("name", ELEMENTS)
async def test_we_decode_gstreamers_rtp(name):
    packets = list(gstreamer_packets(name))
    async with scripted_server() as (peer, session):
        for packet in packets:
            peer.send(packet)
            await asyncio.sleep(0)
        peer.send(tbcp.Idle(1))
        recording = await heard(session)
    assert recording.duration == pytest.approx(SHORT.duration, abs=0.05)
    assert intelligibility(SHORT, recording) > 0.93


def test_tshark_reads_our_bandwidth_efficient_amr(tmp_path):
    # GStreamer knows only the octet-aligned form, so its frames are repacked for tshark.
    first, second, *_ = gstreamer_packets("amr")
    listed = [f for packet in (first, second) for f in unpack(packet[12:], NARROWBAND_BITS, True)]
    path = write(tmp_path / "x", [first[:12] + pack(listed, NARROWBAND_BITS, False, request=2)])
    as_amr = ("-d", "rtp.pt==97,amr", "-o", "amr.encoding.version:RFC 3267 BW-efficient")
    fields = tshark(path, *as_amr, "-Tfields", "-eamr.nb.cmr", "-eamr.nb.toc.ft", "-eamr.toc.f")
    assert fields.split() == ["2", "7,7", "1,0"]
    assert tshark(path, *as_amr, "-Y", WARNINGS) == ""
