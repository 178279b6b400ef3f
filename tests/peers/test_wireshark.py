"""tshark's reading of what we send, and our reading of its files."""

import asyncio
import io
import json
import subprocess

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from pocclient_cli.main import main

from pocclient import ParseError, capture, tbcp
from pocclient.server import serve
from pocclient.tbcp import AckReason, DenyReason, Priority, RevokeReason, SessionType
from tests.support.programs import need
from tests.support.sessions import join
from tests.support.sound import tone
from tests.support.wireshark import WARNINGS, tshark, write

NOON = (1_800_000_000 + 2_208_988_800) << 32 | 1 << 31
URIS = ["sip:a", "sip:ab", "sip:abc", "sip:abcd"]

# Each message, and the values that tshark must find under rtcp.app.poc1.
EXPECTED = [
    (tbcp.Request(1), {}),
    (
        tbcp.Request(1, Priority.HIGH, NOON),
        {"priority": "2", "request.ts": "Jan 15, 2027 08:00:00.500000000 UTC"},
    ),
    (tbcp.Granted(1, 30, 5), {"stt": "30", "participants": "5"}),
    *[
        (
            tbcp.Taken(1, 7, uri, name, 3, wants_ack=name is None),
            {"ssrc.granted": "7", "sip.uri": uri, "disp.name": name or "", "participants": "3"},
        )
        for uri in URIS
        for name in (None, "Al")
    ],
    (tbcp.Taken(1, 7, "sip:abc"), {"ssrc.granted": "7", "sip.uri": "sip:abc"}),
    *[(tbcp.Deny(1, r, "no"), {"reason.code": str(r), "reason.phrase": "no"}) for r in DenyReason],
    (tbcp.Release(1, 4660), {"last.pkt.seq.no": "4660", "ignore.seq.no": "0x0000"}),
    (tbcp.Release(1), {"last.pkt.seq.no": "0", "ignore.seq.no": "0x0001"}),
    (tbcp.Idle(1), {}),
    (tbcp.Revoke(1, RevokeReason.TOO_LONG, 6), {"reason.code": "2", "new.time.request": "6"}),
    *[(tbcp.Revoke(1, r), {"reason.code": str(r)}) for r in RevokeReason if r != 2],
    (tbcp.Ack(1, 18), {"ack.subtype": "18"}),
    (tbcp.Ack(1, 15, AckReason.BUSY), {"ack.subtype": "15", "ack.reason.code": "1"}),
    (tbcp.QueueStatusRequest(1), {}),
    (tbcp.QueueStatus(1, Priority.HIGH, 259), {"qsresp.priority": "2", "qsresp.position": "259"}),
    (tbcp.Disconnect(1), {}),
    (
        tbcp.Connect(1, "sip:a", "A", "sip:s", "Ops", "sip:g", (), SessionType.CHAT, True),
        {
            "conn.session.type": "4",
            "conn.add.ind.mao": "1",
            "conn.sdes.a.id": "sip:a",
            "conn.sdes.a.dn": "A",
            "conn.sdes.sess.id": "sip:s",
            "conn.sdes.grp.dn": "Ops",
            "conn.sdes.grp.id": "sip:g",
        },
    ),
]


def decode(*arguments, **options):
    return CliRunner().invoke(main, ["decode", *map(str, arguments)], **options)


def test_tshark_reads_every_poc_1_message_as_we_meant_it(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    path = write(tmp_path / "x.pcap", [tbcp.encode(message) for message, _ in EXPECTED])
    names = sorted({name for _, fields in EXPECTED for name in fields})
    columns = [f"-ertcp.app.poc1.{name}" for name in names]
    rows = tshark(path, "-Tfields", "-ertcp.app.subtype", "-ertcp.ssrc.identifier", *columns)
    for (message, fields), row in zip(EXPECTED, rows.splitlines(), strict=True):
        subtype, ssrc, *values = row.split("\t")
        assert (int(subtype), int(ssrc, 0)) == (tbcp.encode(message)[0] & 31, 1)
        found = {name: value for name, value in zip(names, values, strict=True) if value}
        assert found == {name: value for name, value in fields.items() if value}, message
    assert tshark(path, "-Y", WARNINGS) == ""


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_a_recorded_session_opens_without_complaint(tmp_path, host):
    path = tmp_path / "session.pcap"
    async with (
        serve(host) as server,
        join(server.address, "a", pcap=path) as a,
        join(server.address, "b") as b,
    ):
        await a.say(tone(4))
        await b.say(tone(1))
    assert tshark(path, "-o", "udp.check_checksum:TRUE", "-Y", WARNINGS) == ""
    assert len(tshark(path, "-Y", "rtp.p_type == 111").splitlines()) == 201 + 51
    kinds = set(tshark(path, "-Tfields", "-ertcp.pt").replace(",", " ").split())
    assert kinds == {"200", "201", "202", "203", "204", "207"}
    timeline = decode(path).stdout
    assert "RTP       ssrc=0x" in timeline and 'codec="opus" packets=' in timeline
    assert timeline.index("REQUEST") < timeline.index("GRANTED") < timeline.index("RELEASE")


@pytest.mark.parametrize("codec", ["opus", "pcmu"])
async def test_repairs_read_the_same_to_tshark_and_to_us(tmp_path, net, codec):
    path = tmp_path / "session.pcap"
    async with (
        serve() as server,
        join(server.address, "a", pcap=path, codec=codec) as a,
        join(server.address, "b", codec=codec) as b,
    ):
        await asyncio.sleep(1)
        net.loss = 0.15
        await a.say(tone(3))
        await b.say(tone(3))
        net.loss = 0
    assert tshark(path, "-Y", WARNINGS) == ""
    entries = [json.loads(line) for line in decode("--json", path).stdout.splitlines()]

    def ours(*kinds):
        return [entry for entry in entries if entry["type"] in kinds]

    def theirs(condition, *fields):
        rows = tshark(path, "-Y", condition, "-Tfields", *(f"-e{name}" for name in fields))
        return [row.split("\t") for row in rows.splitlines()]

    # tshark lists each number that the bit masks name, too.
    asked = theirs("rtcp.rtpfb.fmt == 1", "rtcp.rtpfb.nack_pid")
    numbers = [int(number) % 2**16 for (row,) in asked for number in row.split(",")]
    assert numbers == [number for nack in ours("nack") for number in nack["missing"]] != []
    resent = theirs("rtp.p_type >= 112", "rtp.ssrc", "rtp.payload")
    assert [(int(ssrc, 0), int(payload.replace(":", "")[:4], 16)) for ssrc, payload in resent] == [
        (entry["ssrc"], entry["original"]) for entry in ours("retransmission")
    ]
    assert {entry["original"] for entry in ours("retransmission")} & set(numbers)
    names = [name for (row,) in theirs("rtcp.app.name", "rtcp.app.name") for name in row.split(",")]
    assert names.count("PoCR") == len(ours("hello", "welcome", "span", "receipt"))
    assert all(map(ours, ("hello", "welcome", "span", "receipt"))) and not ours("unknown")
    assert "NACK      ssrc=0x" in decode(path).stdout


MBCP = tbcp.Taken(1, 7, "sip:x", "\x1b[2J", privacy=True, anonymous_identity="sip:anon3")
HEX = tbcp.encode(MBCP).hex()


@pytest.mark.parametrize(
    "words",
    [
        [HEX],
        [HEX.upper()],
        tbcp.encode(MBCP).hex(" ").split(),
        [tbcp.encode(MBCP).hex(":")],
        [", ".join(f"0x{byte:02X}" for byte in tbcp.encode(MBCP))],
        [f"{HEX[:20]}\r\n\t{HEX[20:]}\n"],
    ],
)
def test_hex_in_any_spacing_or_case(words):
    assert json.loads(decode("--json", *words).stdout) == {
        "type": "taken",
        "ssrc": 1,
        "talker_ssrc": 7,
        "uri": "sip:x",
        "name": "\x1b[2J",
        "wants_ack": False,
        "privacy": True,
        "anonymous_identity": "sip:anon3",
    }
    assert "sip:anon3" in decode(*words).stdout and "\x1b" not in decode(*words).stdout


@pytest.mark.parametrize(
    ("argument", "complaint"),
    [("missing.pcap", "neither hex nor"), ("80c", "odd number"), ("80cc0009", "cut short")],
)
def test_what_cannot_be_decoded_says_why(argument, complaint):
    result = decode(argument)
    assert result.exit_code == 1 and complaint in result.stderr


@pytest.mark.parametrize("options", [["-F", "pcap"], ["-F", "pcapng"], ["-F", "nsecpcap"]])
def test_captures_made_by_wireshark(tmp_path, options):
    (tmp_path / "dump").write_text(
        f"0000 {tbcp.encode(MBCP).hex(' ')}\n0000 00 01\n0000 81 cc 00\n"
    )
    command = [
        need("text2pcap", "tshark"),
        *options,
        "-u",
        "1,2",
        tmp_path / "dump",
        tmp_path / "x",
    ]
    subprocess.run(command, check=True, capture_output=True)
    result = decode("--json", "-", input=(tmp_path / "x").read_bytes())
    taken, malformed = map(json.loads, result.stdout.splitlines())
    assert (taken["anonymous_identity"], malformed["type"]) == ("sip:anon3", "malformed")
    assert "1 were not RTP" in result.stderr


def test_a_capture_that_is_cut_short_shows_what_it_has(tmp_path):
    path = write(tmp_path / "x", [tbcp.encode(tbcp.Idle(1))] * 3)
    path.write_bytes(path.read_bytes()[:-5])
    result = decode(path)
    assert result.stdout.count("IDLE") == 2 and "cut short after 2 packets" in result.stderr


@given(st.lists(st.tuples(st.integers(0, 150), st.integers(0, 255)), max_size=6))
def test_damaged_captures_raise_only_parse_errors(tmp_path_factory, edits):
    path = write(tmp_path_factory.getbasetemp() / "damaged", [tbcp.encode(MBCP)] * 2)
    data = bytearray(path.read_bytes())
    for at, value in edits:
        data[at] = value
    try:
        explained = [capture.explain(found.data) for found in capture.read(io.BytesIO(data))]
    except ParseError as error:
        assert edits and str(error)
    else:
        assert json.dumps(explained)
