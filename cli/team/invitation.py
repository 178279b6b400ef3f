"""The line that `poc team add` prints and `poc join` takes.

    poc://USER:PASSWORD@HOST:PORT/GROUP,GROUP/FINGERPRINT

It needs no quotes in a shell. Its end has a fixed form, so a line that was cut is noticed.
"""

import html
import re
import unicodedata
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from ..running import Failure

BY_AUTHORITY = "ca"
"""In place of a fingerprint: the certificate is checked as any web site's is."""
MAX_GROUPS = 500

# Mail and chat programs may break a long line anywhere.
_START = r"(?<![a-z])p\s*o\s*c\s*:\s*/\s*/"
_PASTED = re.compile(
    _START + r"([^/]{1,2000}/[^/]{1,50000}/(?:(?:\s*[0-9a-f]){64}|\s*c\s*a))(?![0-9a-z])", re.I
)
_TEXT = r"(?:[a-z0-9._~-]|%[0-9a-f]{2})+"
_HOST = r"[a-z0-9._-]{1,253}|\[[0-9a-f:.]+\]"
_PARTS = re.compile(
    rf"({_TEXT})(?::({_TEXT}))?@({_HOST}):([0-9]{{1,5}})/({_TEXT}(?:,{_TEXT})*)/(\w+)",
    re.I | re.A,
)


@dataclass(frozen=True)
class Invitation:
    user: str
    password: str | None = field(repr=False)
    """None for a member who already has it."""
    address: str
    """HOST:PORT."""
    groups: tuple[str, ...]
    fingerprint: str | None
    """The SHA-256 of the server's certificate, in hex."""

    def __str__(self) -> str:
        login = ":".join(quote(part, safe="") for part in (self.user, self.password) if part)
        groups = ",".join(quote(group, safe="") for group in self.groups)
        return f"poc://{login}@{self.address}/{groups}/{self.fingerprint or BY_AUTHORITY}"

    def target(self, group: str) -> str:
        return f"sips:{quote(group, safe='')}@{self.address}"


def find(pasted: str) -> Invitation:
    """The invitation in a message: wrapped, quoted, or with other words around it."""
    text = re.sub(r"(?m)^[ \t]*(?:[>|][ \t]*)+", "", html.unescape(pasted))
    text = unicodedata.normalize("NFKC", text).replace("\u2010", "-")
    text = "".join(character for character in text if unicodedata.category(character) != "Cf")
    found = {_parse("".join(line.split())) for line in _PASTED.findall(text)}
    if len(found) > 1:
        raise Failure(f"These are {len(found)} invitations. Give only your own.", 2)
    if found:
        return found.pop()
    if re.search(_START, text, re.I):
        raise Failure("The invitation is cut short, or its end is damaged. Copy all of it.", 2)
    raise Failure("This is no invitation. One starts with poc://, and `poc team add` makes it.", 2)


def _parse(line: str) -> Invitation:
    damaged = Failure("The invitation is damaged. Copy it again, exactly as it was made.", 2)
    parts = _PARTS.fullmatch(line)
    if parts is None or not 0 < int(parts[4]) <= 65535:
        raise damaged
    user, password = unquote(parts[1]), unquote(parts[2] or "")
    groups = tuple(dict.fromkeys(map(unquote, parts[5].split(","))))
    texts = "".join((user, password, *groups))
    if len(groups) > MAX_GROUPS or "\ufffd" in texts or re.search(r"[\x00-\x1f\x7f-\x9f]", texts):
        raise damaged
    fingerprint = None if parts[6].lower() == BY_AUTHORITY else parts[6].lower()
    address = f"{parts[3].lower()}:{int(parts[4])}"
    return Invitation(user, password or None, address, groups, fingerprint)
