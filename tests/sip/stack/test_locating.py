"""RFC 3263, against a DNS server on loopback."""

from collections import Counter

import pytest

from pocclient import NetworkError
from pocclient.net import addresses
from pocclient.sip.stack import locating
from pocclient.sip.stack.fields import URI
from tests.support.name_server import name_server

pytestmark = pytest.mark.loopback
ZONE = """
@ NAPTR 20 1 "s" "SIP+D2U" "" _sip._udp
@ NAPTR 10 1 "S" "SIP+D2T" "" streams
@ NAPTR 5 1 "s" "SIP+D2W" "" _sip._udp
streams SRV 1 0 1 a
_sip._udp SRV 2 0 3 a
_sip._udp SRV 1 0 2 b
_sips._tcp SRV 1 0 4 a
_sip._tcp.plain SRV 1 0 5 a
_sip._udp.closed SRV 0 0 0 .
_sip._udp.shared SRV 1 90 1 a
_sip._udp.shared SRV 1 10 2 a
a A 192.0.2.1
b A 192.0.2.2
b AAAA 2001:db8::2
"""


@pytest.fixture(autouse=True)
def system_names(monkeypatch):
    async def resolve(host):
        return ["192.0.2.9"]

    monkeypatch.setattr(addresses, "resolve", resolve)
    monkeypatch.setattr(locating, "LOOKUP_SECONDS", 30)


async def located(text):
    hops = await locating.locate(URI.parse(text))
    assert {hop.name for hop in hops} == {URI.parse(text).host}
    return [f"{hop.protocol} {addresses.format_address(hop.address)}" for hop in hops]


BY_UDP = ["UDP 192.0.2.2:2", "UDP [2001:db8::2]:2", "UDP 192.0.2.1:3"]


@pytest.mark.parametrize(
    ("uri", "hops"),
    [
        ("sip:ops@example.test", ["TCP 192.0.2.1:1", *BY_UDP]),
        ("sip:example.test;transport=udp", BY_UDP),
        ("sips:example.test", ["TLS 192.0.2.1:4"]),
        ("sip:plain.example.test", ["TCP 192.0.2.1:5"]),
        ("sip:other.test;maddr=plain.example.test", ["TCP 192.0.2.1:5"]),
        ("sip:example.test:7", ["UDP 192.0.2.9:7"]),
        ("sips:bare.example.test", ["TLS 192.0.2.9:5061"]),
    ],
)
async def test_the_order_of_servers(uri, hops):
    async with name_server(ZONE):
        assert await located(uri) == hops


async def test_weights_share_the_load():
    async with name_server(ZONE):
        firsts = [(await located("sip:shared.example.test;transport=udp"))[0] for _ in range(200)]
    counts = Counter(firsts)
    assert counts["UDP 192.0.2.1:1"] > 2 * counts["UDP 192.0.2.1:2"] > 0


async def test_a_domain_may_say_that_it_has_no_server():
    async with name_server(ZONE):
        with pytest.raises(NetworkError, match="lead to no server"):
            await located("sip:closed.example.test")


async def test_a_silent_name_server_is_done_without(monkeypatch):
    monkeypatch.setattr(locating, "LOOKUP_SECONDS", 0.05)
    async with name_server(None):
        assert await located("sip:example.test") == ["UDP 192.0.2.9:5060"]
