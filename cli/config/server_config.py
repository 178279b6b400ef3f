"""The team file of `poc serve --config FILE`: the server's settings, its users and groups."""

import re
from dataclasses import dataclass
from pathlib import Path

from pocclient import InvalidArgument, Priority, sip
from pocclient.server import Rights

from ..running import Failure
from . import textfile
from .server_settings import KEYS, ServerSettings
from .settings import FILE, FLAG, PRIORITIES, TEXT, choice, convert
from .textfile import Table

DEFAULT_REALM = "pocclient"
DIGESTS = {"md5": "MD5", "sha256": "SHA-256"}
"""The file's name for each algorithm, and SIP's."""
_CEILINGS = {"listen": Priority.NONE} | {name: Priority[name.upper()] for name in PRIORITIES}


@dataclass(frozen=True)
class Team:
    directory: sip.Directory
    settings: ServerSettings
    address: str | None
    """HOST or HOST:PORT, as members reach the server."""


def load(path: Path) -> sip.Directory:
    return read(Table.load(path)).directory


def read(top: Table, *, may_be_empty: bool = False) -> Team:
    top = top.allow(["realm", "proxies", "server", "users", "groups"])
    realm = convert(top, "realm", TEXT) if "realm" in top.values else DEFAULT_REALM
    if not re.fullmatch(r"[a-zA-Z0-9.-]+", realm):
        raise top.mistake("realm", 'must be a host name, such as "radio.example.org"')
    users = {name: _user(table, f"{name}@{realm}") for name, table in top.tables("users").items()}
    if not (users or "server" in top.values or may_be_empty):
        raise top.mistake("users", 'is needed: write [users.ann], then password = "..."')
    groups = {name: _group(table) for name, table in top.tables("groups").items()}
    proxies = _texts(top, "proxies", 'IP addresses, as in ["10.0.0.5"]')
    try:
        directory = sip.Directory(users=users, groups=groups, realm=realm, proxies=proxies)
    except InvalidArgument as error:
        raise Failure(f"{top.path}: {error}", 2) from None
    server = top.table("server").allow(["address", *KEYS])
    address = convert(server, "address", TEXT) if "address" in server.values else None
    return Team(directory, ServerSettings.read(server), address)


def _user(table: Table, identity: str) -> sip.User:
    table = table.allow(["password", "password_file", "digest", "name"])
    name = convert(table, "name", TEXT) if "name" in table.values else None
    if "digest" in table.values:
        if table.values.keys() & {"password", "password_file"}:
            raise table.mistake("digest", "stands in place of a password. Remove one of the two")
        return sip.User(name=name, digests=_digests(table.table("digest"), identity))
    password = table.values.get("password")
    if "password_file" in table.values:
        password = textfile.password(convert(table, "password_file", FILE))
    # Not through convert(), which would show the value.
    if not isinstance(password, str):
        raise table.mistake("password", "is needed, as text in quotes")
    return sip.User(password, name)


def _digests(table: Table, identity: str) -> dict[str, str]:
    """The user's name and the realm are hashed in, so a change of either would lock them out."""
    table = table.allow(["for", *DIGESTS])
    if (made_for := table.values.get("for", identity)) != identity:
        advice = "Undo the change of name or realm; or remove the entry, and `poc team add` again"
        raise table.mistake("for", f"is {made_for!r}, but this user is {identity!r}. {advice}")
    return {name: str(table.values.get(key, "")).strip().lower() for key, name in DIGESTS.items()}


def _group(table: Table) -> sip.Group:
    kinds = {"name": TEXT, "prearranged": FLAG, "encrypted": FLAG}
    table = table.allow(["members", "dispatchers", "priority", *kinds])
    members, dispatchers = (
        _texts(table, key, 'user names, as in ["ann", "bob"]') for key in ("members", "dispatchers")
    )
    priorities = table.table("priority")
    for key, names in (("dispatchers", dispatchers), ("priority", priorities.values)):
        if outsiders := [name for name in names if name not in members]:
            raise table.mistake(key, f"names {outsiders[0]!r}, who is not among its members")
    levels = {name: convert(priorities, name, choice(*_CEILINGS)) for name in priorities.values}
    rights = {
        name: Rights(
            max_priority=_CEILINGS[levels.get(name, "normal")], dispatcher=name in dispatchers
        )
        for name in members
    }
    given = {key: convert(table, key, kind) for key, kind in kinds.items() if key in table.values}
    return sip.Group(members=rights, **given)


def _texts(table: Table, key: str, what: str) -> list[str]:
    texts = table.values.get(key, [])
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise table.mistake(key, f"must be a list of {what}")
    return texts
