"""The server's end of digest authentication."""

import hmac
import re
import secrets
from collections.abc import Callable, Sequence

from . import digest, syntax
from .fields import literal
from .message import Request
from .syntax import Headers, Refusal

NONCE_SECONDS = 300
MAX_NONCES = 10_000


class WrongPassword(Refusal):
    """A guess at the password of `user` was checked, and failed. It holds a new challenge."""

    def __init__(self, user: str, challenges: Headers) -> None:
        super().__init__(401, headers=challenges)
        self.user = user


class Verifier:
    """Issues nonces that need no memory until they are used, and takes each answer once.

    `secret_of(user, algorithm)` gives the stored hash of user:realm:password, if there is one.
    """

    def __init__(self, realm: str, secret_of: Callable[[str, str], str | None]) -> None:
        self.realm = realm
        self.secret_of = secret_of
        self._key = secrets.token_bytes(32)
        self._counts: dict[str, int] = {}
        self._forgotten_until = -1

    def claimed_user(self, request: Request) -> str | None:
        """Whose password `identify` would check."""
        return self._answer_in(request).get("username")

    def identify(
        self, request: Request, source: str, now: float, algorithms: Sequence[str] = ("MD5",)
    ) -> str:
        """Return the name of the user at the host `source`, or raise a Refusal that challenges.

        The nonce is looked at before the password, so only somebody who receives at `source`
        can learn whether a guess was right.
        """
        values = self._answer_in(request)
        count = self._count_if_fresh(values, source, now) if values else None
        if count is None:
            raise Refusal(401, headers=self._challenge(source, now, algorithms, bool(values)))
        if not self._is_right(values, request):
            user = values.get("username", "")
            raise WrongPassword(user, self._challenge(source, now, algorithms, stale=False))
        self._spend(values["nonce"], count if "qop" in values else 1 << 32)
        return values["username"]

    def _answer_in(self, request: Request) -> dict[str, str]:
        answers = map(digest.parse, request.headers.getlist("Authorization"))
        return next((values for values in answers if values.get("realm") == self.realm), {})

    def _challenge(
        self, source: str, now: float, algorithms: Sequence[str], stale: bool
    ) -> Headers:
        nonce = self._seal(f"{int(now)}-{syntax.token()}", source)
        text = f'Digest realm={literal(self.realm)}, nonce="{nonce}", qop="auth"'
        text += ", stale=true" if stale else ""
        return [("WWW-Authenticate", f"{text}, algorithm={name}") for name in algorithms]

    def _seal(self, text: str, source: str) -> str:
        seal = hmac.digest(self._key, f"{text} {source}".encode(errors="replace"), "sha256")
        return f"{text}.{seal.hex()[:32]}"

    def _count_if_fresh(self, values: dict[str, str], source: str, now: float) -> int | None:
        nonce = values.get("nonce", "")
        sealed = self._seal(nonce.partition(".")[0], source)
        if not hmac.compare_digest(sealed.encode(errors="replace"), nonce.encode(errors="replace")):
            return None
        issued = syntax.number(nonce, 0)
        counter = values.get("nc", "") if "qop" in values else "1"
        count = int(counter, 16) if re.fullmatch("[0-9a-fA-F]{1,8}", counter) else 0
        too_old = now > issued + NONCE_SECONDS or issued <= self._forgotten_until
        return None if too_old or count <= self._counts.get(nonce, 0) else count

    def _is_right(self, values: dict[str, str], request: Request) -> bool:
        secret = self.secret_of(values.get("username", ""), digest.algorithm_of(values))
        try:
            # Worked out even for an unknown user, so that the timing does not tell who exists.
            expected = digest.proof(values, (secret or "").lower(), request.method, request.body)
        except KeyError:
            return False
        given = values.get("response", "").lower().encode(errors="replace")
        return hmac.compare_digest(expected.encode(), given) and bool(secret)

    def _spend(self, nonce: str, count: int) -> None:
        self._counts[nonce] = count
        if len(self._counts) > MAX_NONCES:
            oldest = next(iter(self._counts))
            self._forgotten_until = max(self._forgotten_until, syntax.number(oldest, 0))
            del self._counts[oldest]
