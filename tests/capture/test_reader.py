"""Captures as tcpdump, Wireshark and mobile networks make them. tshark confirms the fixtures."""

import bz2
import gzip
import io
import lzma
import struct
import subprocess

import dpkt
import numpy as np
import pytest

from pocclient import ParseError, capture, tbcp
from tests.support.programs import need
from tests.support.wireshark import tshark

IDLE = tbcp.encode(tbcp.Idle(7))
MACS = bytes.fromhex("020000000002 020000000001")


def ip(data, source=40000, destination=5004, host=1):
    udp = struct.pack(">HHHH", source, destination, 8 + len(data), 0) + data
    ends = {"src": bytes([192, 0, 2, host]), "dst": bytes([192, 0, 2, host + 1])}
    return bytes(dpkt.ip.IP(**ends, p=17, len=20 + len(udp), data=udp))


def gtp(packet, flags=0x30, extra=b""):
    header = struct.pack(">BBHI", flags, 255, len(extra + packet), 7)
    return ip(header + extra + packet, 2152, 2152, host=50)


def pcap(frames, link_type=101, order="<"):
    header = struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link_type)
    stamps = (struct.pack(order + "IIII", 9, n, len(f), len(f)) for n, f in enumerate(frames))
    return header + b"".join(stamp + frame for stamp, frame in zip(stamps, frames, strict=True))


def rtp(sequence, payload_type=96):
    return struct.pack(">BBHII", 0x80, payload_type, sequence, 160 * sequence, 5) + bytes(20)


def types(data):
    return [entry["type"] for entry in capture.explain_file(io.BytesIO(data))]


PACKET = ip(IDLE)
PPPOE = struct.pack(">BBHHH", 0x11, 0, 1, len(PACKET) + 2, 0x21) + PACKET
FRAMES = {
    "two VLANs": (1, MACS + bytes.fromhex("88a8 0001 8100 0002 0800") + PACKET),
    "MPLS": (1, MACS + bytes.fromhex("8847 00010040 00020140") + PACKET),
    "PPPoE": (1, MACS + b"\x88\x64" + PPPOE),
    "bare PPPoE": (51, PPPOE),
    "PPP": (9, b"\xff\x03\x00\x21" + PACKET),
    "compressed PPP": (9, b"\x21" + PACKET),
    "PPP in HDLC": (50, b"\xff\x03\x00\x21" + PACKET),
    "PPP with direction": (204, b"\x01\x00\x21" + PACKET),
    "any": (113, bytes.fromhex("0000 0200 0000 0000000000000000 0800") + PACKET),
    "any, version 2": (276, bytes.fromhex("0800 0000 00000001 0200") + bytes(10) + PACKET),
    "GTP-U": (101, gtp(PACKET)),
    "GTP-U with a sequence number": (101, gtp(PACKET, 0x32, b"\0\1\0\0")),
    "GTP-U in 5G": (101, gtp(PACKET, 0x34, bytes.fromhex("00000085 01100100"))),
}


def test_every_kind_of_interface_in_one_pcapng(tmp_path):
    paths = [tmp_path / str(number) for number in range(len(FRAMES))]
    for path, (link_type, frame) in zip(paths, FRAMES.values(), strict=True):
        path.write_bytes(pcap([frame], link_type))
    merged = tmp_path / "all.pcapng"
    subprocess.run([need("mergecap", "tshark"), "-I", "none", "-w", merged, *paths], check=True)
    assert len(tshark(merged, "-Y", "rtcp.app.subtype == 5").splitlines()) == len(FRAMES)
    expected = capture.Datagram(9, ("192.0.2.1", 40000), ("192.0.2.2", 5004), IDLE)
    # Two files joined with cat are two sections of one.
    found = list(capture.read(io.BytesIO(merged.read_bytes() * 2)))
    assert found == [expected] * 2 * len(FRAMES)


def test_each_interface_has_its_own_clock():
    def block(kind, body):
        return struct.pack(">II", kind, len(body) + 12) + body + struct.pack(">I", len(body) + 12)

    data = block(0x0A0D0D0A, struct.pack(">IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += block(1, struct.pack(">HHI", 101, 0, 0))
    data += block(1, struct.pack(">HHIHHB3xHHq", 101, 0, 0, 9, 1, 9, 14, 8, 100))
    for interface in (0, 1):
        data += block(6, struct.pack(">IQII", interface, 10**9, 40, 40) + PACKET)
    data += block(3, struct.pack(">I", 40) + PACKET)
    assert [found.time for found in capture.read(io.BytesIO(data))] == [1000, 101, 101]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_captures(pack):
    data = pack(pcap([PACKET] * 3, order=">"))
    assert types(data) == ["idle"] * 3
    with pytest.raises(ParseError, match="cut short"):
        types(data[:-12])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x28\xb5\x2f\xfd1234", "zstd -d"),
        (gzip.compress(b"a letter"), "not a pcap"),
        (pcap([PACKET], 189), "link type 189"),
    ],
    ids=["zstd", "text", "USB"],
)
def test_what_cannot_be_read_says_why(data, cause):
    with pytest.raises(ParseError, match=cause):
        types(data)


def test_other_udp_is_not_taken_for_rtp():
    random = np.random.default_rng(1)
    answers = [struct.pack(">6H", 0x8000 + n, 0x8180 + n % 4, 1, n, 0, 0) for n in range(9)]
    others = [ip(answer + b"\3www\0\0\1\0\1", 53, 40001) for answer in answers * 2]
    others += [ip(random.bytes(48), 51820, 40002) for _ in range(2000)]
    others += [
        ip(struct.pack(">II", 0x80010203, n) + random.bytes(60), 4500, 4500) for n in range(9)
    ]
    call = [ip(rtp(sequence), 30000, 30002) for sequence in (1, 1, 2, 4)]
    assert types(pcap(others + call)) == ["other"] * len(others) + ["rtp"] * 4


def test_sdp_in_the_capture_names_the_formats():
    invite = b"INVITE sip:a@b SIP/2.0\r\n\r\nc=IN IP4 192.0.2.2\r\nm=audio 30002 RTP/AVP 96 97\r\n"
    invite += b"a=rtpmap:96 AMR-WB/16000\r\na=rtpmap:97 rtx/16000\r\n"
    frames = [ip(invite, 5060, 5060), ip(rtp(1), 30000, 30002), ip(rtp(9, 97), 30000, 30002)]
    _, audio, again = capture.explain_file(io.BytesIO(pcap(frames)))
    assert (audio["codec"], again["type"]) == ("amr-wb", "retransmission")
