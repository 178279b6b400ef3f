"""The messages against bytes worked out by hand from the specification."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pocclient import InvalidArgument, ParseError, tbcp
from pocclient.tbcp import AckReason, DenyReason, Priority, RevokeReason, SessionType

SSRC = 0x01020304


def packet(subtype, body=""):
    data = bytes.fromhex(body)
    assert len(data) % 4 == 0
    return bytes([0x80 | subtype, 204, 0, 2 + len(data) // 4]) + b"\1\2\3\4PoC1" + data


VECTORS = [
    (tbcp.Request(SSRC), 0, ""),
    (
        tbcp.Request(SSRC, Priority.HIGH, 0x1122334455667788),
        0,
        "66020002 6708 1122334455667788 0000",
    ),
    (tbcp.Granted(SSRC), 1, ""),
    (tbcp.Granted(SSRC, 30, 5, alert_margin=4), 1, "6502001e 64020005 68020004"),
    (tbcp.Taken(SSRC, 9, "a"), 2, "00000009 010161 00"),
    (tbcp.Taken(SSRC, None, "ab", wants_ack=True), 18, "ffffffff 01026162"),
    (tbcp.Taken(SSRC, 9, "a", "é", 3), 2, "00000009 010161 0202c3a9 00 64020003"),
    (tbcp.Taken(SSRC, 9, "a", None, 3), 2, "00000009 010161 0200 000000 64020003"),
    (
        tbcp.Taken(SSRC, 9, "", privacy=True, anonymous_identity="x"),
        2,
        "00000009 0100 0200 69020001 6a0178 00",
    ),
    (tbcp.Deny(SSRC, DenyReason.LISTEN_ONLY), 3, "05000000"),
    (tbcp.Deny(SSRC, DenyReason.OTHER, "no!"), 3, "ff03 6e6f21 000000"),
    (tbcp.Release(SSRC, 0xABCD), 4, "abcd0000"),
    (tbcp.Release(SSRC, 0), 4, "00000000"),
    (tbcp.Release(SSRC), 4, "00008000"),
    (tbcp.Idle(SSRC), 5, ""),
    (tbcp.Revoke(SSRC, RevokeReason.TOO_LONG, 7), 6, "00020007"),
    (tbcp.Revoke(SSRC, RevokeReason.OTHER), 6, "00ff0000"),
    (tbcp.Ack(SSRC, 18), 7, "90000000"),
    (tbcp.Ack(SSRC, 15, AckReason.NOT_ACCEPTED), 7, "78020000"),
    (tbcp.QueueStatusRequest(SSRC), 8, ""),
    (tbcp.QueueStatus(SSRC, Priority.HIGH, 0x0103), 9, "02010300"),
    (tbcp.Disconnect(SSRC), 11, ""),
    (tbcp.RequestFor(SSRC, 9, Priority.PREEMPTIVE), 12, "00000009 66020003"),
    (tbcp.Connect(SSRC, session_uri="c", manual_answer_override=True), 15, "20000080 01016300"),
    (
        tbcp.Connect(
            *(SSRC, "a", "b", "c", "d", "e", ("f", "g"), SessionType.AD_HOC),
            *(False, True, True, True, 4, True),
        ),
        15,
        "fc000270 010161 020162 010163 020164 010165 010166 010167 000000 64020004 6c020001",
    ),
]


@pytest.mark.parametrize(("message", "subtype", "body"), VECTORS)
def test_known_bytes(message, subtype, body):
    assert tbcp.encode(message) == packet(subtype, body)
    assert tbcp.decode(packet(subtype, body)) == [message]


TOLERATED = {
    "unknown field": (1, "6b03aabbcc 6502001e 000000", tbcp.Granted(SSRC, 30)),
    "wrong length": (1, "6501ff 64020002 00", tbcp.Granted(SSRC, None, 2)),
    "field past the end": (1, "6502001e 64090002", tbcp.Granted(SSRC, 30)),
    "reserved priority": (0, "66020004", tbcp.Request(SSRC)),
    "reserved privacy": (2, "00000009 01026162 69020002", tbcp.Taken(SSRC, 9, "ab")),
    "reserved restriction": (15, "00000000 6c020002", tbcp.Connect(SSRC)),
    "any order": (1, "64020002 6502001e", tbcp.Granted(SSRC, 30, 2)),
    "MBCP field elsewhere": (0, "69020001", tbcp.Request(SSRC, privacy=True)),
    "longer body": (5, "deadbeef", tbcp.Idle(SSRC)),
    "dirty Release padding": (4, "00057fff", tbcp.Release(SSRC, 5)),
    "ignored sequence": (4, "00058000", tbcp.Release(SSRC)),
    "dirty SDES padding": (2, "00000009 010161 ff 64020003", tbcp.Taken(SSRC, 9, "a", None, 3)),
    "padding like a field": (
        2,
        "00000009 010161 020162 6402 64020003",
        tbcp.Taken(SSRC, 9, "a", "b", 3),
    ),
    "unpadded SDES": (2, "00000009 010161 64020003 00", tbcp.Taken(SSRC, 9, "a", None, 3)),
    "END item": (2, "00000009 01026162 00000000 64020003", tbcp.Taken(SSRC, 9, "ab", None, 3)),
    "bad UTF-8": (2, "00000009 0102ff61", tbcp.Taken(SSRC, 9, "\ufffda")),
    "phrase past the end": (3, "01096162", tbcp.Deny(SSRC, DenyReason.FLOOR_TAKEN)),
    "retry-after with another reason": (6, "00040009", tbcp.Revoke(SSRC, RevokeReason.PREEMPTED)),
}


@pytest.mark.parametrize("case", TOLERATED)
def test_tolerance(case):
    subtype, body, message = TOLERATED[case]
    assert tbcp.decode(packet(subtype, body)) == [message]


def test_unknown_numbers_are_kept():
    deny, revoke, connect = tbcp.decode(
        packet(3, "4d000000") + packet(6, "01000000") + packet(15, "00000900")
    )
    assert (deny.reason, revoke.reason, connect.session_type) == (77, 256, 9)
    assert "77" in deny.reason.sentence


def test_every_reason_has_its_own_sentence():
    for reasons in (DenyReason, RevokeReason):
        assert len({reason.sentence for reason in reasons}) == 7
        assert not any("unknown" in reason.sentence for reason in reasons)


def test_only_foreign_packets_are_skipped():
    report = bytes.fromhex("80c90001 01020304")
    other_application = packet(5).replace(b"PoC1", b"MCPT")
    datagram = report + packet(31) + packet(5) + other_application + packet(11)
    assert tbcp.decode(datagram) == [tbcp.Idle(SSRC), tbcp.Disconnect(SSRC)]


@pytest.mark.parametrize(
    "data",
    [b"", b"\x80", packet(5)[:-1], b"\x45" + packet(5)[1:], packet(4), packet(2, "00000009")],
)
def test_malformed(data):
    with pytest.raises(ParseError):
        tbcp.decode(data)


def test_long_text_is_cut_between_characters():
    (taken,) = tbcp.decode(tbcp.encode(tbcp.Taken(SSRC, 1, "u", "é" * 200)))
    assert taken.name == "é" * 127


@pytest.mark.parametrize(
    "message",
    [
        tbcp.Idle(2**32),
        tbcp.Request(1, Priority.NONE),
        tbcp.Granted(1, 70000),
        tbcp.Ack(1, 32),
        tbcp.Ack(1, 0, AckReason(2048)),
    ],
)
def test_values_that_do_not_fit_are_refused(message):
    with pytest.raises(InvalidArgument):
        tbcp.encode(message)


def maybe(strategy):
    return st.none() | strategy


u16, u32 = st.integers(0, 2**16 - 1), st.integers(0, 2**32 - 2)
text = st.text(max_size=60)
named = st.text(min_size=1, max_size=60)
mbcp = {
    "alert_margin": maybe(u16),
    "privacy": maybe(st.booleans()),
    "anonymous_identity": maybe(text),
}
asking = (maybe(st.integers(1, 3).map(Priority)), maybe(st.integers(0, 2**64 - 1)))
MESSAGES = st.one_of(
    st.builds(tbcp.Request, u32, *asking, **mbcp),
    st.builds(tbcp.RequestFor, u32, u32, *asking, **mbcp),
    st.builds(tbcp.Granted, u32, maybe(u16), maybe(u16), **mbcp),
    st.builds(tbcp.Taken, u32, maybe(u32), text, maybe(named), maybe(u16), st.booleans(), **mbcp),
    st.builds(tbcp.Deny, u32, st.integers(0, 255).map(DenyReason), text),
    st.builds(tbcp.Release, u32, maybe(u16)),
    st.builds(tbcp.Revoke, u32, u16.map(RevokeReason)),
    st.builds(tbcp.Revoke, u32, st.just(RevokeReason.TOO_LONG), u16),
    st.builds(tbcp.Ack, u32, st.integers(0, 31), st.integers(0, 2047).map(AckReason)),
    st.builds(tbcp.QueueStatus, u32, st.integers(0, 255).map(Priority), u16),
    *(st.builds(kind, u32) for kind in (tbcp.Idle, tbcp.Disconnect, tbcp.QueueStatusRequest)),
    st.builds(
        tbcp.Connect,
        u32,
        *[maybe(text)] * 5,
        st.lists(named, max_size=4).map(tuple),
        st.integers(0, 255).map(SessionType),
        *[st.booleans()] * 4,
        maybe(u16),
        maybe(st.booleans()),
        **mbcp,
    ),
)


@settings(max_examples=400)
@given(st.lists(MESSAGES, min_size=1, max_size=3))
def test_round_trip(messages):
    assert tbcp.decode(b"".join(map(tbcp.encode, messages))) == messages


@settings(max_examples=400)
@given(st.integers(0, 63), st.binary(max_size=60), st.booleans())
def test_arbitrary_bytes_raise_only_parse_errors(first, body, framed):
    data = packet(first, (body + bytes(-len(body) % 4)).hex()) if framed else body
    try:
        messages = tbcp.decode(data)
    except ParseError as error:
        assert str(error)
    else:
        assert all(isinstance(message, tbcp.Message) for message in messages)
