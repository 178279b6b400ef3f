"""What we rely on in aiortc's packet classes, which are outside its documented API."""

from aiortc import rtp


def test_rtp():
    data = bytes.fromhex("80ef 0102 03040506 0708090a") + b"voice"
    assert rtp.RtpPacket(111, True, 0x102, 0x3040506, 0x708090A, b"voice").serialize() == data
    dressed = bytes.fromhex("b1ef 0102 03040506 0708090a 00000001 bede0001 10aa0000")
    packet = rtp.RtpPacket.parse(dressed + b"voice\0\0\3")
    assert (packet.marker, packet.payload_type, packet.payload) == (1, 111, b"voice")


def test_reports():
    block = rtp.RtcpReceiverInfo(2, 3, -1, 5, 6, 7, 8)
    report = rtp.RtcpSrPacket(1, rtp.RtcpSenderInfo(9, 10, 11, 12), [block])
    assert bytes(report) == bytes.fromhex(
        "81c8000c 00000001 0000000000000009 0000000a 0000000b 0000000c"
        "00000002 03ffffff 00000005 00000006 00000007 00000008"
    )
    assert rtp.RtcpPacket.parse(bytes(report)) == [report]


def test_each_sdes_chunk_is_padded():
    chunks = [rtp.RtcpSourceInfo(1, [(1, b"ab")]), rtp.RtcpSourceInfo(2, [(1, b"c")])]
    data = bytes.fromhex("82ca0005 00000001 01026162 00000000 00000002 01016300")
    assert bytes(rtp.RtcpSdesPacket(chunks)) == data
    assert rtp.RtcpPacket.parse(data)[0].chunks == chunks
