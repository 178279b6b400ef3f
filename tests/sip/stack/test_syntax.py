"""What others write is understood, and goes back to them unchanged."""

from dataclasses import replace

import pytest

from pocclient import InvalidArgument, ParseError
from pocclient.sip.stack import syntax
from pocclient.sip.stack.fields import URI, Address, Via
from tests.support.sip import raw_request

INSTANCE = "<urn:uuid:00000000-0000-1000-8000-000a95a0e128>"
ADDRESSES = {
    f'"Bob" <sip:bob@h:5>;+sip.instance="{INSTANCE}";reg-id=1': ("Bob", "bob", "h", 5),
    f'sip:bob@h;+sip.instance="{INSTANCE}"': ("", "bob", "h", None),
    '"A <b>, \\"c\\"; d" <sip:a@h> ; tag = 1': ('A <b>, "c"; d', "a", "h", None),
    "Zoë O'Neil (home) <SIP:zo%C3%AB@h_1.org.>": ("Zoë O'Neil (home)", "zoë", "h_1.org.", None),
    '12" Speaker <sip:s@h>': ('12" Speaker', "s", "h", None),
    "<sip:+1555;ext=2@[FD::1]:5070;maddr=[::1];lr=on>": ("", "+1555;ext=2", "[FD::1]", 5070),
    "<sip:127.0.0.8;line=sr-N6IAzB3+/a*b=>": ("", None, "127.0.0.8", None),
    "<sip:*31#@h?Replaces=a%40b%3Bto-tag%3D1>": ("", "*31#", "h", None),
    "Police<urn:service:sos>": ("Police", "service:sos", "", None),
    "<tel:+1-555;phone-context=h>": ("", "+1-555", "", None),
}


@pytest.mark.parametrize("text", ADDRESSES)
def test_an_address_is_read_and_written_back(text):
    address = Address.parse(text)
    assert (address.name, address.uri.user, address.uri.host, address.uri.port) == ADDRESSES[text]
    assert str(address) == text and str(address.uri) in text
    assert Address.parse(str(replace(address, uri=replace(address.uri)))) == address


def test_a_changed_value_keeps_the_spelling_of_its_other_parameters():
    via = Via.parse('sip / 2.0 / udp [::1] : 5062 ;Branch=z9%41;received=::2;x="a;b"')
    assert (via.transport, via.host, via.port) == ("UDP", "[::1]", 5062)
    assert dict(via.parameters) == {"branch": "z9%41", "received": "::2", "x": "a;b"}
    changed = replace(via, parameters=via.parameters.replace(rport="9"))
    assert str(changed).endswith(';Branch=z9%41;received=::2;x="a;b";rport=9')


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ("sip:%61nn@HOST;transport=TCP", "sip:ann@host;Transport=tcp", True),
        ("sip:a@[0::1];x=1", "sip:a@[::1];y=2", True),
        ("sip:Ann@h", "sip:ann@h", False),
        ("sip:a@h", "sip:a@h:5060", False),
        ("sip:a@h", "sip:a@h;transport=udp", False),
        ("sip:a@h;x=1", "sip:a@h;x=2", False),
    ],
)
def test_comparing_addresses(a, b, same):
    assert URI.parse(a).same_as(URI.parse(b)) is same


def test_a_response_echoes_bytes_that_are_not_utf_8():
    lines = [
        b'From: "J\xfcrgen" <sip:j@h;a=%41>;tag=1',
        b'Record-Route: <sip:p;lr;a="x,y">, <sip:[::1];lr>',
    ]
    data = raw_request().replace(b"From: <sip:raw@example.org>;tag=1", b"\r\n".join(lines))
    request = syntax.parse(data)
    assert request.from_address.name == "J\ufffdrgen"
    assert len(syntax.values(request, "record-route")) == 2
    assert set(lines) < set(bytes(syntax.new_response(request, 200, "t")).split(b"\r\n"))


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"SIP/2.0\r", b"HTTP/1.1\r"), (b"1 OPTIONS", b"1 BYE"), (b"<sip:raw@example.org>", b"<>")],
)
def test_what_cannot_be_answered_is_refused(old, new):
    with pytest.raises(ParseError):
        syntax.parse(raw_request().replace(old, new))


@pytest.mark.parametrize(
    "text",
    ["ops", "sip:", "sip:a@h:0", "sip:a@h:99999", "tel:1", "sip:a b@h", "sip:a@::1", "sip:\0@h"],
)
def test_a_user_is_told_of_a_bad_address(text):
    with pytest.raises(InvalidArgument, match="SIP address"):
        syntax.parse_uri(text)
