"""The users and groups of `poc serve --config FILE`."""

import re
from pathlib import Path

from pocclient import InvalidArgument, Priority, sip
from pocclient.server import Rights

from ..running import Failure
from . import textfile
from .settings import FILE, FLAG, PRIORITIES, TEXT, choice, convert
from .textfile import Table

_CEILINGS = {"listen": Priority.NONE} | {name: Priority[name.upper()] for name in PRIORITIES}


def load(path: Path) -> sip.Directory:
    top = Table.load(path).allow(["realm", "users", "groups"])
    users = {name: _user(table) for name, table in top.tables("users").items()}
    if not users:
        raise top.mistake("users", 'is needed: write [users.ann], then password = "..."')
    groups = {name: _group(table) for name, table in top.tables("groups").items()}
    realm = convert(top, "realm", TEXT) if "realm" in top.values else "pocclient"
    if not re.fullmatch(r"[a-zA-Z0-9.-]+", realm):
        raise top.mistake("realm", 'must be a host name, such as "radio.example.org"')
    try:
        return sip.Directory(users=users, groups=groups, realm=realm)
    except InvalidArgument as error:
        raise Failure(f"{path}: {error}", 2) from None


def _user(table: Table) -> sip.User:
    table = table.allow(["password", "password_file", "name"])
    password = table.values.get("password")
    if "password_file" in table.values:
        password = textfile.first_line(convert(table, "password_file", FILE))
    # Not through convert(), which would show the value.
    if not isinstance(password, str):
        raise table.mistake("password", "is needed, as text in quotes")
    return sip.User(password, convert(table, "name", TEXT) if "name" in table.values else None)


def _group(table: Table) -> sip.Group:
    kinds = {"name": TEXT, "prearranged": FLAG, "encrypted": FLAG}
    table = table.allow(["members", "dispatchers", "priority", *kinds])
    members, dispatchers = _names(table, "members"), _names(table, "dispatchers")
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


def _names(table: Table, key: str) -> list[str]:
    names = table.values.get(key, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise table.mistake(key, 'must be a list of user names, as in ["ann", "bob"]')
    return names
