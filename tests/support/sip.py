"""A closed group, certificates, and SIP messages written by hand."""

import datetime
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import pocclient
from pocclient import Priority, sip
from pocclient.server import Rights

from .sound import loud_seconds, tone

HOST = "127.0.0.1:5060"
WAITING = [{}, {"standby": True}]
"""A client that is called by INVITE, and one that is called on a pre-established session."""
MEMBER = Rights(max_priority=Priority.NORMAL, dispatcher=False)
DIRECTORY = sip.Directory(
    realm="example.org",
    users={name: sip.User(f"{name}-secret", name.title()) for name in ("ann", "bob", "cy", "eve")},
    groups={
        "ops": sip.Group(members={"ann": Rights(), "bob": MEMBER, "cy": MEMBER}),
        "crew": sip.Group(members=dict.fromkeys(("ann", "bob", "cy"), MEMBER), prearranged=True),
        "vault": sip.Group(members={"ann": MEMBER, "bob": MEMBER}, encrypted=True),
    },
)


def closed_server(**options):
    return sip.serve(tcp=False, directory=DIRECTORY, **options)


async def talks_to(talker, listener):
    await talker.say(tone(0.5))
    burst = await anext(listener.bursts())
    assert loud_seconds(await burst.audio()) == pytest.approx(0.5, abs=0.011)
    return burst.talker


def log_in(target, user, **options):
    return pocclient.connect(target, **{"user": user, "password": f"{user}-secret"} | options)


def certificate(path, host="localhost"):
    """Write a self-signed certificate with its key, and return a server's context for it."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, host)])
    today, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, today - day, today + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(signed.public_bytes(pem) + private)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(path)
    return context


def raw_request(method="OPTIONS", user="ops", call="1", extra="", body=""):
    return (
        f"{method} sip:{user}@127.0.0.1 SIP/2.0\r\n"
        f"Via: SIP/2.0/UDP 192.0.2.1:9;branch=z9hG4bK{call};rport\r\n"
        f"From: <sip:raw@example.org>;tag=1\r\nTo: <sip:{user}@example.org>\r\n"
        f"Call-ID: {call}\r\nCSeq: 1 {method}\r\n{extra}Content-Length: {len(body)}\r\n\r\n{body}"
    ).encode()
