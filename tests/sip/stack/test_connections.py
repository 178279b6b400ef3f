"""TCP and TLS on real sockets: limits, certificates and the scheme of our Contact."""

import asyncio
import contextlib
import hashlib
import ssl

import pytest

from pocclient import InvalidArgument
from pocclient.errors import UntrustedServer
from pocclient.sip.stack import connection, conversation, pool
from pocclient.sip.stack.agent import Agent
from pocclient.sip.stack.locating import Hop
from pocclient.sip.stack.tls import Trust
from tests.support.sip import certificate, raw_request

pytestmark = pytest.mark.loopback


@contextlib.asynccontextmanager
async def listening(tls=None):
    def on_request(transaction):
        sip.accept(transaction, None, None, conversation.contact(transaction.flow, "ops"))

    sip = Agent(on_request, keeps_to_flow=True)
    try:
        yield sip, await sip.transports.listen("127.0.0.1", 0, tls)
    finally:
        for dialog in list(sip.dialogs.values()):
            dialog.end(broken=False)
        await sip.close()


@contextlib.asynccontextmanager
async def streams(port):
    """Yield a function that connects to `port`."""
    with contextlib.ExitStack() as stack:

        async def connect(**options):
            reader, writer = await asyncio.open_connection("127.0.0.1", port, **options)
            stack.callback(writer.transport.abort)
            return reader, writer

        yield connect


async def is_dropped(stream):
    with contextlib.suppress(ConnectionError):
        return await stream[0].read() == b""
    return True


async def answer_to(stream, request):
    stream[1].write(request)
    return (await stream[0].readuntil(b"\r\n\r\n")).decode()


def fingerprint_of(path):
    pem = path.read_text().partition("-----BEGIN PRIVATE")[0]
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(pem)).hexdigest()


def trusting(path):
    return {"ssl": ssl.create_default_context(cafile=path), "server_hostname": "localhost"}


async def test_connections_are_bounded_and_expire(monkeypatch):
    monkeypatch.setattr(pool, "MAX_UNPROVEN", 2)
    async with listening() as (_, port), streams(port) as connect:
        first, greedy, polite = await connect(), await connect(), await connect()
        assert await is_dropped(first)
        greedy[1].write(raw_request().replace(b"Length: 0", b"Length: 999999"))
        assert await is_dropped(greedy)
        polite[1].write(b"\r\n\r\n")
        assert await polite[0].readexactly(2) == b"\r\n"
        for byte in raw_request(call="a") + raw_request(call="b"):
            polite[1].write(bytes([byte]))
            await asyncio.sleep(0)
        assert await polite[0].readuntil(b"Call-ID: b")
        monkeypatch.setattr(connection, "UNPROVEN_SECONDS", 0)
        assert await is_dropped(await connect())


async def test_pending_handshakes_are_bounded_and_push_out_only_their_own_host(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(pool, "MAX_UNPROVEN", 3)
    pem = tmp_path / "server.pem"
    async with listening(certificate(pem)) as (sip, port), streams(port) as connect:
        member = await connect(**trusting(pem))
        silent = [await connect(local_addr=("127.0.0.2", 0)) for _ in range(10)]
        assert all([await is_dropped(stream) for stream in silent[:8]])
        assert len(sip.transports.connected()) == 3
        assert " 200 " in await answer_to(member, raw_request())


async def test_a_renewed_certificate_leaves_connections_alone(tmp_path):
    old, new = tmp_path / "old.pem", tmp_path / "new.pem"
    async with listening(certificate(old)) as (sip, port), streams(port) as connect:
        before = await connect(**trusting(old))
        sip.transports.renew(certificate(new))
        for call, stream in enumerate((before, await connect(**trusting(new)))):
            assert " 200 " in await answer_to(stream, raw_request(call=call))
        with pytest.raises(ssl.SSLCertVerificationError):
            await connect(**trusting(old))


async def test_a_fingerprint_trusts_one_certificate_whatever_its_name(tmp_path):
    pem, other = tmp_path / "server.pem", tmp_path / "other.pem"
    certificate(other)
    async with listening(certificate(pem, "elsewhere")) as (_, port), listening() as (client, _):
        hop, digits = Hop("TLS", ("127.0.0.1", port), "localhost"), fingerprint_of(pem)
        as_openssl = "sha256 Fingerprint=" + bytes.fromhex(digits).hex(":").upper() + "\n"
        for spelling in (digits, f"SHA256:{digits}", as_openssl):
            client.transports.trust = Trust.of(pinned=spelling)
            assert (await client.transports.connect(hop)).is_open
        for trust in (Trust.of(pinned=fingerprint_of(other)), Trust.of(pem)):
            client.transports.trust = trust
            with pytest.raises(UntrustedServer, match="not trusted"):
                await client.transports.connect(hop)
        assert len(client.transports.connected()) == 3
        with pytest.raises(InvalidArgument, match="64 hex digits"):
            Trust.of(pinned=digits[:40])


@pytest.mark.parametrize(
    ("scheme", "extra", "expected"),
    [
        ("sip", "", "<sip:ops@127.0.0.1:{};transport=tls>"),
        ("sips", "", "<sips:ops@127.0.0.1:{}>"),
        ("sip", "Record-Route: <sips:proxy;lr>\r\n", "<sips:ops@127.0.0.1:{}>"),
    ],
)
async def test_tls_is_answered_in_kind(tmp_path, scheme, extra, expected):
    pem = tmp_path / "server.pem"
    async with listening(certificate(pem)) as (_, port), streams(port) as connect:
        invite = raw_request("INVITE", extra=extra).replace(b"sip:", f"{scheme}:".encode(), 1)
        assert expected.format(port) in await answer_to(await connect(**trusting(pem)), invite)
