"""Who may use a closed server, and for what."""

import hashlib
import ipaddress
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

from ...errors import InvalidArgument
from ...server import Rights
from ..poc.names import FACTORY

_HASHES = {"MD5": hashlib.md5, "SHA-256": hashlib.sha256}


@dataclass(frozen=True)
class User:
    password: str = field(default="", repr=False)
    name: str | None = None
    """What the others see; the user name if there is none."""
    digests: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False, kw_only=True)
    """In place of the password: the hash of USER:REALM:PASSWORD by "MD5" and by "SHA-256"."""

    @classmethod
    def hashed(cls, user: str, realm: str, password: str, name: str | None = None) -> Self:
        """An entry that does not hold the password, and is good only for this user and realm."""
        text = f"{user}:{realm}:{password}".encode()
        return cls(
            name=name, digests={key: make(text).hexdigest() for key, make in _HASHES.items()}
        )


@dataclass(frozen=True, kw_only=True)
class Group:
    members: Mapping[str, Rights]
    """By user name."""
    name: str | None = None
    prearranged: bool = False
    """The first to join calls the others. In a chat group, each joins alone."""
    encrypted: bool = False
    """Only members on TLS and SRTP are let in."""


@dataclass(frozen=True, kw_only=True)
class Directory:
    """Users and groups, each by the name before the @ of its address."""

    users: Mapping[str, User]
    groups: Mapping[str, Group] = field(default_factory=dict)
    realm: str = "pocclient"
    """The digest realm, and the domain of the addresses that talkers are announced under."""
    proxies: Collection[str] = ()
    """The IP addresses or networks of your own proxies. They are asked to find users who are not
    registered here, and are believed about where a request came from and who sent it. So each
    must remove P-Asserted-Identity from what it has not authenticated."""

    def __post_init__(self) -> None:
        taken = [name for name in self.groups if name in self.users]
        if taken := taken + [FACTORY] * (FACTORY in self.users or FACTORY in self.groups):
            raise InvalidArgument(f"The name {taken[0]!r} is reserved or used twice. Rename it.")
        for name, user in self.users.items():
            _check_credentials(name, user)
        for name, group in self.groups.items():
            if strangers := sorted(group.members.keys() - self.users.keys()):
                raise InvalidArgument(f"{strangers[0]!r} in the group {name!r} is not a user.")
        for proxy in self.proxies:
            try:
                ipaddress.ip_network(proxy)
            except ValueError:
                raise InvalidArgument(f"The proxy {proxy!r} is no IP address or network.") from None

    def secret(self, user: str, algorithm: str) -> str | None:
        """What digest authentication calls H(A1), in hex. None if there is no such user."""
        entry = self.users.get(user)
        if entry and entry.password:
            entry = User.hashed(user, self.realm, entry.password)
        return entry.digests.get(algorithm.upper()) if entry else None

    def trusts(self, host: str) -> bool:
        """Whether the IP address `host` is one of `proxies`."""
        address = ipaddress.ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in ipaddress.ip_network(proxy) for proxy in self.proxies)


def _check_credentials(name: str, user: User) -> None:
    if user.password and user.digests:
        raise InvalidArgument(f"The user {name!r} has both a password and digests. Keep one.")
    if not user.password and not user.digests:
        raise InvalidArgument(f"The user {name!r} has no password. Give one.")
    for algorithm, make in _HASHES.items() if user.digests else ():
        digits = 2 * make().digest_size
        if not re.fullmatch(f"[0-9a-f]{{{digits}}}", user.digests.get(algorithm, "")):
            raise InvalidArgument(f"The {algorithm} digest of {name!r} is not {digits} hex digits.")
