"""poc team"""

import hashlib
import os
import ssl
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
from click.testing import CliRunner
from pocclient_cli.config import rewriting, server_config
from pocclient_cli.main import main
from pocclient_cli.team.invitation import find
from pocclient_cli.team.teamfile import TeamFile

TEAM = Path("team.toml")
BY_HAND = """\
# Ask Zoë before you change this.
realm = "example.org"   # Our domain.

# The day shift.
[users.ann]
password = "a long phrase"
name = "Ann"

# ----- nights -----

[users.bob]   # Borrowed from the yard.
password = "another phrase"
# Main channel.
[groups.ops]
members = [
    "ann",  # Founder.
    "bob",  # Since May.
]
dispatchers = ["ann"]
priority = { ann = "preemptive", bob = "high" }

# [groups.old]
"""
LAYOUTS = {
    "headings": BY_HAND,
    "scattered": '[users.ann]\npassword = "x"\n[groups.ops] # a\nmembers = ["ann", "bob"]\n# b\n'
    '[users.bob]\npassword = "y"\n[groups.ops.priority]\nann = "high"',
    "inline": 'users = { ann = { password = "x" }, bob = { password = "y" } }  # a\n'
    'groups = { ops = { members = ["ann", "bob"] } }\n',
    "sections": '[users]\nann = { password = "x" }\n# a\nbob = { password = "y" }\n'
    '[groups]\nops = { members = ["bob", "ann", "ann"] }\n',
    "dotted": 'users.ann.password = "x"\nusers.ann.name = "Ann"\n# a\nusers.bob.password = "y"\n'
    'groups.ops.members = ["ann", "bob"]\n',
    "capitals": '[Users.ann]\nPassword = "x"\n[Users.bob]\nPassword = "y"\n'
    '[GROUPS.ops]\nMembers = ["ann", "bob"]\nDispatchers = ["ann"]\n',
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def team(*arguments, status=0):
    result = CliRunner().invoke(main, ["team", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def add(*arguments):
    [line] = team("add", *arguments).stdout.splitlines()
    return find(line)


def opens_with(invitation):
    directory = server_config.load(TEAM)
    text = f"{invitation.user}:{directory.realm}:{invitation.password}".encode()
    return directory.secret(invitation.user, "MD5") == hashlib.md5(text).hexdigest()


@pytest.mark.parametrize(
    ("name", "address"),
    [
        ("Radio.Example.org.", "radio.example.org:5071"),
        ("funk.köln.example", "funk.xn--kln-sna.example:5071"),
        ("192.0.2.1", "192.0.2.1:5071"),
        ("2001:DB8::1", "[2001:db8::1]:5071"),
    ],
)
def test_an_invitation_holds_all_that_a_member_needs(name, address):
    team("init", name, "--tls-port", "5071")
    invitation = add("ann", "--group", "ops", "--group", "yard,OPS")
    certificate = ssl.PEM_cert_to_DER_cert(Path("team-cert.pem").read_text())
    assert invitation.fingerprint == hashlib.sha256(certificate).hexdigest()
    assert (invitation.address, invitation.groups) == (address, ("ops", "yard"))
    assert opens_with(invitation) and invitation.password not in TEAM.read_text()
    assert server_config.load(TEAM).groups["ops"].encrypted
    assert [path.stat().st_mode & 0o777 for path in Path().iterdir()] == [0o600] * 3


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("init example.org", "exists already"),
        ("init https://example.org --config new.toml", "must be a host name"),
        ("init 0.0.0.0 --config new.toml", "cannot call"),
        ("add ANN --group Ops", "ann is in ops already"),
        ("add zoë --group ops", "--name"),
        ("add bob --group a/b", "cannot be a group's address"),
        ("add ops --group yard", "used twice"),
        ("add poc --group ops", "reserved"),
        ("add bob --group ops --qr ftp://example.org", "page of `poc web`"),
        ("add bob --group ops --config new.toml", "poc team init"),
        ("remove bob", "no user 'bob'"),
        ("remove ann --group yard", "not in yard"),
    ],
)
def test_a_mistake_changes_nothing(arguments, complaint):
    team("init", "example.org")
    add("ann", "--group", "ops")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = team(*arguments.split(), status=2)
    assert complaint in result.stderr and not result.stdout
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_password_changes_only_when_asked_to():
    team("init", "example.org")
    first = add("ann", "--group", "ops", "--name", "Ann Ö")
    more = add("ann", "--group", "yard")
    assert (more.password, more.groups) == (None, ("ops", "yard")) and opens_with(first)
    assert team("list").stdout == "ann (Ann Ö)  ops, yard\n"
    team("remove", "ann", "--group", "ops")
    renewed = find(team("invite", "ann", "--new-password").stdout)
    assert renewed.groups == ("yard",) and opens_with(renewed) and not opens_with(first)


def test_a_digest_for_another_realm_is_named_as_the_cause():
    team("init", "example.org")
    add("ann", "--group", "ops")
    TEAM.write_text(TEAM.read_text().replace('realm = "example.org"', 'realm = "example.net"'))
    assert "'ann@example.org', but this user is 'ann@example.net'" in team("list", status=2).stderr


def test_the_qr_code_s_link_keeps_the_password_in_the_fragment():
    team("init", "example.org")
    result = team("add", "ann", "--group", "ops", "--qr", "example.org:8080")
    link = urlsplit(next(line for line in result.stderr.splitlines() if "https://" in line))
    assert (link.netloc, link.query) == ("example.org:8080", "") and "█" in result.stderr
    assert parse_qs(link.fragment) == {"user": ["ann"], "password": [find(result.stdout).password]}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_can_be_changed_and_keeps_its_comments(layout):
    TEAM.write_text(LAYOUTS[layout], "utf-8")
    bob = server_config.load(TEAM).users["bob"]
    assert opens_with(add("cy", "--group", "ops", "--group", "yard"))
    assert opens_with(find(team("invite", "ann", "--new-password").stdout))
    team("remove", "ann")
    directory = server_config.load(TEAM)
    assert sorted(directory.users) == ["bob", "cy"] and directory.users["bob"] == bob
    assert {name: [*group.members] for name, group in directory.groups.items()} == {
        "ops": ["bob", "cy"],
        "yard": ["cy"],
    }
    comments = {line[line.index("#") :] for line in LAYOUTS[layout].split("\n") if "#" in line}
    assert {c for c in comments if c not in TEAM.read_text("utf-8")} <= {"# Founder."}


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_adding_and_removing_leaves_the_file_as_it_was(encoding, newline):
    TEAM.write_text(BY_HAND, encoding, newline=newline)
    before = TEAM.read_bytes()
    add("cy", "--group", "ops")
    assert "# Main channel.\n[groups.ops]" in TEAM.read_text(encoding)
    team("remove", "cy")
    assert TEAM.read_bytes() == before


def test_a_link_and_an_owner_survive():
    real = Path("real.toml")
    real.write_text(BY_HAND, "utf-8")
    TEAM.symlink_to(real)
    owner = os.getuid() or 4242
    os.chown(real, owner, -1)
    add("cy", "--group", "ops")
    assert TEAM.is_symlink() and "users.cy" in real.read_text("utf-8")
    assert (real.stat().st_uid, real.stat().st_mode & 0o777) == (owner, 0o600)


def test_a_full_disk_leaves_the_old_file_and_no_invitation(monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    TEAM.write_text(BY_HAND, "utf-8")
    monkeypatch.setattr(os, "fsync", full)
    result = team("add", "cy", "--group", "ops", status=1)
    assert "No space left" in result.stderr and not result.stdout
    assert [*Path().iterdir()] == [TEAM] and TEAM.read_text("utf-8") == BY_HAND


def test_additions_at_the_same_time_are_all_kept():
    def add_one(number):
        with rewriting.locked(TEAM):
            TeamFile(TEAM).add(f"user{number}", ["ops"], None)

    team("init", "example.org")
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(add_one, range(8)))
    assert len(tomllib.loads(TEAM.read_text())["groups"]["ops"]["members"]) == 8
