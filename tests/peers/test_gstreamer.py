"""Audio both ways between us and GStreamer."""

import asyncio
import contextlib
import subprocess
from pathlib import Path

import pytest

from pocclient import Audio, tbcp
from pocclient.audio.codecs import CODECS
from pocclient.audio.codecs.amr_payload import NARROWBAND_BITS, pack, unpack
from pocclient.net.udp import UdpSocket
from pocclient.rtp.packets import RtpPacket, is_rtcp
from pocclient.sdp import endpoint
from pocclient.tbcp.wire import APP
from tests.support.phone import ScriptedPhone
from tests.support.programs import free_port, need, need_codec, running, unavailable, wait_for
from tests.support.sessions import group, heard, scripted_server
from tests.support.sound import SHORT, SHORT_FILE, SPEECH, frames, intelligibility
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


RTPBIN = ("/usr/bin/python3", Path(__file__).parents[2] / "tools" / "rtpbin.py")
REPAIRING = (
    "m=audio {port} RTP/AVPF 111 112\r\na=rtpmap:111 opus/48000/2\r\na=rtpmap:112 rtx/48000\r\n"
    "a=fmtp:112 apt=111\r\na=rtcp-fb:111 nack\r\na=rtcp-mux\r\nm=application {port} udp TBCP\r\n"
)
LOST = (20, 40, 41, 42, 90)


class Rtpbin:
    """GStreamer as the media of a peer whose SDP and floor messages the test writes."""

    def __init__(self, peer, role):
        self.peer, self.role = peer, role
        self.rtp_port, self.rtcp_port = free_port(), free_port()
        self.originals, self.mended = [], []

    def from_us(self, data, source):
        if is_rtcp(data) and data[1] != APP:
            self.peer.socket.send(data, ("127.0.0.1", self.rtcp_port))
        elif not is_rtcp(data) and self._survives(data):
            self.feed(data)

    def from_gstreamer(self, data, source):
        if self.role == "receive" and not is_rtcp(data):
            self.mended.append(RtpPacket.parse(data).payload)
        elif is_rtcp(data) or self._survives(data):
            self.peer.send(data)

    def feed(self, data):
        self.peer.socket.send(data, ("127.0.0.1", self.rtp_port))

    def _survives(self, data):
        packet = RtpPacket.parse(data)
        if packet.payload_type == 111:
            self.originals.append(packet.payload)
        return packet.payload_type != 111 or len(self.originals) not in LOST


@contextlib.asynccontextmanager
async def rtpbin(role, against):
    """Yield GStreamer, and a session that it reaches through our server, or as its server."""
    async with contextlib.AsyncExitStack() as stack:
        if against == "server":
            server, session = await stack.enter_async_context(group("ann"))
            ours = await stack.enter_async_context(server.leg("sip:gstreamer"))
        else:
            ours = await stack.enter_async_context(endpoint())
            session = ours.session
        near, far = [
            stack.enter_context(contextlib.closing(await UdpSocket.bind("127.0.0.1"))) for _ in "12"
        ]
        gstreamer = Rtpbin(ScriptedPhone(ours, near), role)
        near.on_datagram, far.on_datagram = gstreamer.from_us, gstreamer.from_gstreamer
        ports = (gstreamer.rtp_port, gstreamer.rtcp_port, far.address[1], far.address[1])
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        need(RTPBIN[0], "python3-gi")
        process = stack.enter_context(running(*RTPBIN, role, *ports, 2000, **streams))
        gstreamer.peer.offer(REPAIRING)
        if await asyncio.to_thread(process.stderr.readline) != "ready\n":
            unavailable("needs python3-gi and gir1.2-gstreamer-1.0")
        yield gstreamer, session


@pytest.mark.field
@pytest.mark.loopback
@pytest.mark.parametrize("against", ["client", "server"])
async def test_rtprtxreceive_restores_our_retransmissions(against):
    async with rtpbin("receive", against) as (gstreamer, session):
        saying = asyncio.create_task(session.say(SPEECH))
        if against == "client":
            await asyncio.sleep(0)
            gstreamer.peer.send(tbcp.encode(tbcp.Granted(1)))
        await saying
        sent = gstreamer.originals
        await asyncio.to_thread(wait_for, lambda: gstreamer.mended[-3:] == sent[-3:])
        assert len(sent) > max(LOST) and gstreamer.mended == sent


@pytest.mark.field
@pytest.mark.loopback
@pytest.mark.parametrize("against", ["client", "server"])
async def test_rtprtxsend_answers_our_nacks(against):
    opus = CODECS["opus"]
    encoder, decoder = opus.encoder(opus.format), opus.decoder(opus.format)
    payloads = [encoder.encode(frame.samples) for frame in frames(SPEECH.resample(48000))[:-1]]
    async with rtpbin("send", against) as (gstreamer, session):
        tell = gstreamer.peer.send
        tell(tbcp.encode(tbcp.Request(7) if against == "server" else tbcp.Taken(1, 7, "sip:g")))
        for number, payload in enumerate(payloads):
            gstreamer.feed(RtpPacket(111, not number, number, 960 * number, 7, payload).serialize())
            await asyncio.sleep(0.02)
        await asyncio.to_thread(wait_for, lambda: len(gstreamer.originals) == len(payloads))
        tell(tbcp.encode(tbcp.Release(7, number) if against == "server" else tbcp.Idle(1)))
        burst = await anext(session.bursts())
        recording = await burst.audio()
        assert (burst.packets, burst.repaired) == (len(payloads), len(LOST))
        assert recording.samples.tobytes() == b"".join(
            decoder.decode(p).tobytes() for p in payloads
        )
