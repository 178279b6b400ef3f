"""Digest authentication (RFC 3261 and RFC 8760), for both ends."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field

from sipmessage import Request, Response

from . import syntax
from .syntax import Refusal, quoted

HASHES = {"SHA-512-256": "sha512_256", "SHA-256": "sha256", "MD5": "md5"}
"""The stronger first."""
NONCE_SECONDS = 300
MAX_NONCES = 10_000
_CHALLENGES = {"WWW-Authenticate": "Authorization", "Proxy-Authenticate": "Proxy-Authorization"}
# sipmessage's parser fails on qop="auth,auth-int".
_PARAMETER = re.compile(r'([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,"]+))')


def parse(header: str) -> dict[str, str]:
    """The parameters of a Digest challenge or answer; none for any other scheme."""
    scheme, _, rest = header.partition(" ")
    found = _PARAMETER.findall(rest) if scheme.lower() == "digest" else []
    return {key.lower(): plain or re.sub(r"\\(.)", r"\1", text) for key, text, plain in found}


def stored_hash(user: str, realm: str, password: str, algorithm: str) -> str:
    """What a server keeps in place of the password."""
    return _hash(algorithm, user, realm, password)


def proof(values: dict[str, str], secret: str, method: str, body: bytes = b"") -> str:
    """The `response` of an answer, from a stored hash. Raises KeyError if a value is missing."""
    name = algorithm_of(values)
    if values.get("algorithm", "").lower().endswith("-sess"):
        secret = _hash(name, secret, values["nonce"], values["cnonce"])
    covered = [method, values["uri"]]
    if values.get("qop") == "auth-int":
        covered.append(hashlib.new(HASHES[name], body).hexdigest())
    counted = [values["nc"], values["cnonce"], values["qop"]] if "qop" in values else []
    return _hash(name, secret, values["nonce"], *counted, _hash(name, *covered))


def response_hash(values: dict[str, str], method: str, password: str, body: bytes = b"") -> str:
    secret = stored_hash(values["username"], values["realm"], password, algorithm_of(values))
    return proof(values, secret, method, body)


def algorithm_of(values: dict[str, str]) -> str:
    return values.get("algorithm", "MD5").upper().removesuffix("-SESS")


def literal(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _hash(algorithm: str, *parts: str) -> str:
    data = ":".join(parts).encode(errors="surrogateescape")
    return hashlib.new(HASHES[algorithm], data).hexdigest()


@dataclass
class Credentials:
    username: str
    password: str | None = field(repr=False)

    def sign(self, request: Request, challenges: dict[str, dict[str, str]]) -> None:
        """Answer each of `challenges`, which are by the name of the header to write."""
        for header, challenge in challenges.items():
            values: dict[str, str] = {
                key: challenge[key] for key in ("realm", "nonce", "opaque") if key in challenge
            }
            values |= {"username": self.username, "uri": str(request.uri)}
            plain = {"algorithm": algorithm_of(challenge)}
            if "qop" in challenge:
                challenge["uses"] = f"{int(challenge.get('uses', '0'), 16) + 1:08x}"
                values["cnonce"] = syntax.token()
                plain |= {"qop": "auth", "nc": challenge["uses"]}
            values["response"] = response_hash(values | plain, request.method, self.password or "")
            parts = [f"{key}={literal(value)}" for key, value in values.items()]
            parts += [f"{key}={value}" for key, value in plain.items()]
            request.headers.set(header, f"Digest {', '.join(parts)}")


def challenges_in(response: Response) -> dict[str, dict[str, str]]:
    """The strongest challenge of each kind that we can answer."""
    found = {}
    for asked, answered in _CHALLENGES.items():
        usable = [
            challenge
            for challenge in map(parse, response.headers.getlist(asked))
            if {"realm", "nonce"} <= challenge.keys()
            and algorithm_of(challenge) in HASHES
            and "auth" in challenge.get("qop", "auth").replace(" ", "").split(",")
        ]
        if usable:
            best = min(usable, key=lambda challenge: list(HASHES).index(algorithm_of(challenge)))
            found[answered] = best | {"uses": "0"}
    return found


class Verifier:
    """Issues nonces that need no memory until they are used, and takes each answer once."""

    def __init__(self, realm: str, password_of: Callable[[str], str | None]) -> None:
        self._realm = realm
        self._password_of = password_of
        self._key = secrets.token_bytes(32)
        self._counts: dict[str, int] = {}
        self._forgotten_until = -1

    def identify(self, request: Request, now: float) -> str:
        """Return the user's name. Raises a Refusal that holds a challenge."""
        stale = False
        for values in map(parse, request.headers.getlist("Authorization")):
            if self._is_right(values, request.method):
                if self._is_fresh(values, now):
                    return values["username"]
                stale = True
        nonce = self._seal(f"{int(now)}-{syntax.token()}")
        challenge = f'Digest realm={quoted(self._realm)}, nonce="{nonce}", qop="auth"'
        challenge += ", stale=true" if stale else ""
        # Many phones read only the first challenge, and some fail on any that is not MD5.
        is_poc = (request.user_agent or "PoC-client").startswith("PoC-client")
        algorithms = ("MD5", "SHA-256") if is_poc else ("MD5",)
        headers = [("WWW-Authenticate", f"{challenge}, algorithm={name}") for name in algorithms]
        raise Refusal(401, headers=headers)

    def _seal(self, text: str) -> str:
        return f"{text}.{hmac.digest(self._key, text.encode(), 'sha256').hex()[:32]}"

    def _is_right(self, values: dict[str, str], method: str) -> bool:
        password = self._password_of(values.get("username", ""))
        try:
            # Worked out even for an unknown user, so that the timing does not tell who exists.
            expected = response_hash(values, method, password or "")
        except KeyError:
            return False
        matches = hmac.compare_digest(expected.encode(), values.get("response", "").encode())
        return matches and password is not None and values["realm"] == self._realm

    def _is_fresh(self, values: dict[str, str], now: float) -> bool:
        nonce = values["nonce"]
        if not hmac.compare_digest(self._seal(nonce.partition(".")[0]).encode(), nonce.encode()):
            return False
        issued = syntax.number(nonce, 0)
        counter = values["nc"] if "qop" in values else "1"
        count = int(counter, 16) if re.fullmatch("[0-9a-fA-F]{1,8}", counter) else 0
        too_old = now > issued + NONCE_SECONDS or issued <= self._forgotten_until
        if too_old or count <= self._counts.get(nonce, 0):
            return False
        self._counts[nonce] = count if "qop" in values else 1 << 32
        if len(self._counts) > MAX_NONCES:
            oldest = next(iter(self._counts))
            self._forgotten_until = max(self._forgotten_until, syntax.number(oldest, 0))
            del self._counts[oldest]
        return True
