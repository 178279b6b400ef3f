"""Digest, against the RFC's figures and between our two ends."""

import pytest

from pocclient.sip.stack import digest, syntax
from pocclient.sip.stack.syntax import Refusal
from pocclient.sip.stack.verifier import NONCE_SECONDS, Verifier, WrongPassword
from tests.support.sip import raw_request


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_the_examples_of_rfc_7616(algorithm, expected):
    values = {
        "nonce": "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
        "cnonce": "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
    }
    values |= {"uri": "/dir/index.html", "nc": "00000001", "qop": "auth", "algorithm": algorithm}
    secret = digest.stored_hash("Mufasa", "http-auth@example.org", "Circle of Life", algorithm)
    assert digest.proof(values, secret, "GET") == expected


def stored(user, algorithm):
    return digest.stored_hash(user, "r", "pä", algorithm) if user == "ann" else None


def signed(verifier, user, password, algorithm="MD5"):
    request, login = syntax.parse(raw_request()), digest.Login(digest.Credentials(user, password))
    with pytest.raises(Refusal) as challenge:
        verifier.identify(request, "192.0.2.1", 0, [algorithm])
    assert login.take_up(syntax.new_response(request, 401, "t", challenge.value.headers))
    login.sign(request)
    return request


@pytest.mark.parametrize("algorithm", ["MD5", "SHA-256"])
def test_a_stored_hash_proves_a_user(algorithm):
    verifier = Verifier("r", stored)
    assert verifier.identify(signed(verifier, "ann", "pä", algorithm), "192.0.2.1", 1) == "ann"
    for user, password in (("ann", "guess"), ("nobody", "")):
        with pytest.raises(WrongPassword) as refusal:
            verifier.identify(signed(verifier, user, password, algorithm), "192.0.2.1", 1)
        assert refusal.value.user == user


@pytest.mark.parametrize("password", ["pä", "guess"])
@pytest.mark.parametrize(("source", "now"), [("192.0.2.2", 1), ("192.0.2.1", NONCE_SECONDS + 1)])
def test_without_a_good_nonce_nobody_learns_whether_a_guess_was_right(password, source, now):
    verifier = Verifier("r", stored)
    with pytest.raises(Refusal, match="401") as refusal:
        verifier.identify(signed(verifier, "ann", password), source, now)
    assert type(refusal.value) is Refusal and "stale=true" in refusal.value.headers[0][1]
