"""Digest authentication (RFC 3261 and RFC 8760), as hashes and for a client."""

import hashlib
import re
from dataclasses import dataclass, field

from . import syntax
from .fields import literal
from .message import Request, Response

HASHES = {"SHA-512-256": "sha512_256", "SHA-256": "sha256", "MD5": "md5"}
"""The stronger first."""
_CHALLENGES = {"WWW-Authenticate": "Authorization", "Proxy-Authenticate": "Proxy-Authorization"}
_PARAMETER = re.compile(r'(?<![\w-])([\w-]++)\s*=\s*(?:"((?:[^"\\]|\\.)*+)"|([^\s,"]+))')


def parse(header: str) -> dict[str, str]:
    """The parameters of a Digest challenge or answer; none for any other scheme."""
    scheme, _, rest = header.replace("\t", " ").partition(" ")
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


def _hash(algorithm: str, *parts: str) -> str:
    data = ":".join(parts).encode(errors="surrogateescape")
    return hashlib.new(HASHES[algorithm], data).hexdigest()


@dataclass(frozen=True)
class Credentials:
    username: str
    password: str | None = field(repr=False)


@dataclass
class _Challenge:
    values: dict[str, str]
    uses: int = 0


class Login:
    """Answers every challenger that one request meets on its way, over all its attempts."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._challenges: dict[tuple[str, str], _Challenge] = {}
        """By the header to write and the realm, the nearest challenger first."""

    def sign(self, request: Request) -> None:
        for header in _CHALLENGES.values():
            request.headers.remove(header)
        for (header, _), challenge in self._challenges.items():
            challenge.uses += 1
            request.headers.add(header, self._answer(request, challenge))

    def take_up(self, response: Response) -> bool:
        """Take the challenges of a 401 or 407. False if they mean that the password is wrong.

        A nonce that was used before may have been good for once only, so its refusal says nothing.
        """
        offered = challenges_in(response)
        if self._credentials.password is None or not offered:
            return False
        is_beyond = False
        for key, challenge in self._challenges.items():
            if key in offered:
                is_beyond = True
                if challenge.uses == 1 and offered[key].get("stale", "").lower() != "true":
                    return False
            elif is_beyond:
                challenge.uses -= 1  # The request never got that far.
        self._challenges |= {key: _Challenge(values) for key, values in offered.items()}
        return True

    def _answer(self, request: Request, challenge: _Challenge) -> str:
        asked = challenge.values
        values = {key: text for key, text in asked.items() if key in ("realm", "nonce", "opaque")}
        values |= {"username": self._credentials.username, "uri": str(request.uri)}
        plain = {"algorithm": asked.get("algorithm", "MD5")}
        if "qop" in asked:
            plain |= {"qop": _protections(asked)[0], "nc": f"{challenge.uses:08x}"}
        if "qop" in asked or plain["algorithm"].lower().endswith("-sess"):
            values["cnonce"] = syntax.token()
        password = self._credentials.password or ""
        values["response"] = response_hash(values | plain, request.method, password, request.body)
        parts = [f"{key}={literal(value)}" for key, value in values.items()]
        parts += [f"{key}={value}" for key, value in plain.items()]
        return f"Digest {', '.join(parts)}"


def _protections(challenge: dict[str, str]) -> list[str]:
    offered = challenge.get("qop", "auth").lower().replace(" ", "").split(",")
    return [name for name in ("auth", "auth-int") if name in offered]


def challenges_in(response: Response) -> dict[tuple[str, str], dict[str, str]]:
    """The strongest challenge that we can answer, by the header to write and the realm."""
    usable = [
        (answered, challenge)
        for asked, answered in _CHALLENGES.items()
        for challenge in map(parse, response.headers.getlist(asked))
        if {"realm", "nonce"} <= challenge.keys()
        and algorithm_of(challenge) in HASHES
        and _protections(challenge)
    ]
    usable.sort(key=lambda each: -list(HASHES).index(algorithm_of(each[1])))
    return {(header, challenge["realm"]): challenge for header, challenge in usable}
