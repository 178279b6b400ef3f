"""Making and changing the team file."""

import contextlib
import ipaddress
import re
import secrets
import socket
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import tomlkit

from pocclient import sip

from ..config import rewriting, server_config
from ..config.rewriting import Document, put, spelling
from ..config.textfile import Table
from ..running import Failure, note
from . import certificate
from .invitation import Invitation

TLS_PORT = 5061
PASSWORD_LETTERS = "abcdefghjkmnpqrstuvwxyz23456789"
"""None that look alike, and no capitals: it may have to be typed into a phone."""
PASSWORD_LENGTH = 20

_TEMPLATE = """\
# Change this file with `poc team`, or by hand. Then run `poc admin reload`.

realm = {realm}  # Talkers are announced as sip:USER@REALM. Keep it: the digests depend on it.

[server]
address = {address}  # Where invitations send the members.
host = {host}
tls_port = {tls_port}
cert = {cert}
key = {key}
# Behind NAT, forward tls_port (TCP) and media_ports (UDP) to this machine, and set:
# public_host = {address}
# media_ports = "40000-40999"
"""


def create(path: Path, name: str, host: str | None, tls_port: int) -> None:
    """Write a team file with no users, and beside it a certificate for `name` and its key."""
    name = _host_name(name, "NAME")
    if name in ("0.0.0.0", "::"):
        raise Failure(f"Members cannot call {name}. Give the server's own name or address.", 2)
    host = _host_name(host, "--host") if host else "::" if ":" in name else "0.0.0.0"
    cert, key = (path.parent / f"{path.stem}-{part}.pem" for part in ("cert", "key"))
    realm = server_config.DEFAULT_REALM if ":" in name else name
    texts = {"realm": realm, "address": name, "host": host, "cert": cert.name, "key": key.name}
    quoted = {label: tomlkit.string(text).as_string() for label, text in texts.items()}
    contents = (*certificate.make(name), _TEMPLATE.format(tls_port=tls_port, **quoted).encode())
    with rewriting.locked(path), contextlib.ExitStack() as undo:
        for file in (path, cert, key):
            if file.exists():
                raise Failure(f"{file} exists already. Move it away, or give another --config.", 2)
        for file, data in zip((cert, key, path), contents, strict=True):
            rewriting.write(file, data)
            undo.callback(file.unlink)
        undo.pop_all()


class TeamFile:
    """To change it, hold `rewriting.locked(path)` from before it is opened."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise Failure(f"There is no {path}. Make it with `poc team init`, or give --config.", 2)
        self._path = path
        self._team = server_config.read(Table.load(path), may_be_empty=True)
        self.directory = self._team.directory

    def groups_of(self, user: str) -> list[str]:
        return [name for name, group in self.directory.groups.items() if user in group.members]

    def add(self, user: str, groups: Sequence[str], name: str | None) -> Invitation:
        """A user who is there already keeps their password, and gains the groups."""
        users, known = self.directory.users, self.directory.groups
        user = _existing(user, users) or _new_name(user, "user")
        wanted: list[str] = []
        for group in groups:
            wanted.append(_existing(group, [*known, *wanted]) or _new_name(group, "group"))
        gained = [group for group in dict.fromkeys(wanted) if group not in self.groups_of(user)]
        if not gained:
            advice = f"For another invitation, run `poc team invite {user}`"
            raise Failure(f"{user} is in {', '.join(wanted)} already. {advice}.", 2)
        password = None if user in users else _new_password()
        invitation = self._invitation(user, password, [*self.groups_of(user), *gained])
        # A team that is served without TLS could not use an encrypted group.
        protection = {"encrypted": True} if self._team.settings.cert else {}

        def change(document: Document) -> None:
            if password:
                entry = {"name": name} if name else {}
                digest = {"digest": self._digest(user, password)}
                rewriting.add_entry(document, "users", user, entry | digest)
            elif name:
                put(_entry(document, "users", user), "name", name)
            for group in gained:
                if group not in known:
                    rewriting.add_entry(document, "groups", group, {"members": [user]} | protection)
                elif known[group].members:
                    table = _entry(document, "groups", group)
                    table[spelling(table, "members")].append(user)
                else:
                    put(_entry(document, "groups", group), "members", [user])

        self._rewrite(change)
        return invitation

    def invite(self, user: str, new_password: bool) -> Invitation:
        user = self._user(user)
        if not self.groups_of(user):
            raise Failure(f"{user} is in no group. Run `poc team add {user} --group GROUP`.", 2)
        password = _new_password() if new_password else self.directory.users[user].password
        invitation = self._invitation(user, password or None, self.groups_of(user))

        def change(document: Document) -> None:
            entry = _entry(document, "users", user)
            put(entry, "digest", self._digest(user, password))
            put(entry, "password", None)
            put(entry, "password_file", None)

        if new_password:
            self._rewrite(change)
        return invitation

    def remove(self, user: str, groups: Sequence[str]) -> None:
        """From these groups, or with none from the team."""
        user = self._user(user)
        own = self.groups_of(user)
        if strange := [group for group in groups if not _existing(group, own)]:
            raise Failure(f"{user} is not in {strange[0]}. See `poc team list`.", 2)
        leaving = {_existing(group, own) or group for group in groups or own}

        def change(document: Document) -> None:
            for group in leaving:
                table = _entry(document, "groups", group)
                for key in ("members", "dispatchers"):
                    while user in (names := table.get(spelling(table, key), [])):
                        names.remove(user)
                table.get(spelling(table, "priority"), {}).pop(user, None)
            if not groups:
                del document[spelling(document, "users")][user]

        self._rewrite(change)

    def _user(self, name: str) -> str:
        if user := _existing(name, self.directory.users):
            return user
        raise Failure(f"There is no user {name!r} in {self._path}. See `poc team list`.", 2)

    def _digest(self, user: str, password: str) -> Document:
        realm = self.directory.realm
        digests = sip.User.hashed(user, realm, password).digests
        hashes = {key: digests[name] for key, name in server_config.DIGESTS.items()}
        return rewriting.inline({"for": f"{user}@{realm}"} | hashes)

    def _invitation(self, user: str, password: str | None, groups: Sequence[str]) -> Invitation:
        settings = self._team.settings
        address = self._team.address or settings.public_host or self.directory.realm
        address = socket.gethostname() if address == server_config.DEFAULT_REALM else address
        with_port = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", address.strip())
        host = _host_name(with_port[1] if with_port else address, f"{self._path}: server.address")
        port = with_port[2] if with_port else settings.tls_port or TLS_PORT
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if not (self._team.address and settings.cert):
            note(
                f"The invitation is for TLS at {address}. If that is wrong, or the certificate is "
                f"your own, set address and cert under [server] in {self._path}."
            )
        fingerprint = certificate.fingerprint(settings.cert) if settings.cert else None
        return Invitation(user, password, address, tuple(groups), fingerprint)

    def _rewrite(self, change: Callable[[Document], None]) -> None:
        rewriting.rewrite(self._path, change, lambda t: server_config.read(t, may_be_empty=True))


def _entry(document: Document, section: str, name: str) -> Document:
    entry: Document = document[spelling(document, section)][name]
    return entry


def _existing(name: str, names: Iterable[str]) -> str | None:
    """`name` as the file spells it. Two that differ only in case would be taken for each other."""
    alike = [other for other in names if other.casefold() == name.casefold()]
    return name if name in alike else next(iter(alike), None)


def _new_name(name: str, kind: str) -> str:
    if not re.fullmatch(r"[a-zA-Z0-9][a-zA-Z0-9._-]{0,63}", name):
        advice = " Give the full name with --name." if kind == "user" else ""
        rule = "up to 64 letters from a to z, digits, dots and dashes"
        raise Failure(f"{name!r} cannot be a {kind}'s address: use {rule}.{advice}", 2)
    return name


def _new_password() -> str:
    return "".join(secrets.choice(PASSWORD_LETTERS) for _ in range(PASSWORD_LENGTH))


def _host_name(text: str, label: str) -> str:
    text = text.strip()
    with contextlib.suppress(ValueError):
        if "%" not in text:
            return str(ipaddress.ip_address(text.strip("[]")))
    with contextlib.suppress(UnicodeError):
        name = text.rstrip(".").encode("idna").decode().lower()
        if re.fullmatch(r"[a-z0-9][a-z0-9.-]{0,252}", name) and not re.fullmatch("[0-9.]+", name):
            return name
    rule = "a host name or an IP address, such as radio.example.org"
    raise Failure(f"{label} is {text!r}, but must be {rule}.", 2)
