"""A release's client talks through today's server to today's client, and the reverse."""

import contextlib

import pytest

from pocclient import Audio
from tests.support.sip import certificate
from tests.support.sound import SHORT, SHORT_FILE, intelligibility

from .versions import TODAY

TEAM = """
realm = "example.org"
users = { old.password = "secret", new.password = "secret" }
groups.ops.members = ["old", "new"]
"""


@pytest.fixture(params=["today's server", "the release's server"])
def host(request, release):
    return TODAY if request.param == "today's server" else release


@contextlib.contextmanager
def closed_server(host, folder, monkeypatch):
    """Yield its addresses for UDP and TCP, and for TLS."""
    (folder / "team.toml").write_text(TEAM)
    certificate(folder / "cert.pem")
    monkeypatch.setenv("POC_PASSWORD", "secret")
    files = ("--config", folder / "team.toml", "--cert", folder / "cert.pem")
    with host.server(*files, "--sip-port", 0, "--tls-port", 0, lines=2) as (plain, secure):
        yield plain, secure.replace("127.0.0.1", "localhost")


def converse(release, target, folder, *flags):
    """Each says a sentence to the other, who must hear all of it and know who spoke."""
    versions = {"old": release, "new": TODAY}
    for talker, listener in ("old", "new"), ("new", "old"):
        listening = ("--user", listener, "--record", folder, *flags)
        with versions[listener].client(target, *listening) as client:
            versions[talker].poc("say", target, SHORT_FILE, "--user", talker, "--name", talker)
            assert_heard(client.expect("burst"), talker)


def assert_heard(burst, talker):
    assert burst["talker"]["name"] == talker and burst["loss"] == 0
    assert intelligibility(SHORT, Audio.from_file(burst["file"])) > 0.9


def test_direct_mode(release, host, tmp_path):
    with host.server("--port", 0) as [address]:
        converse(release, address, tmp_path)


def test_direct_mode_on_standby(release, host, tmp_path):
    with host.server("--port", 0, "--standby-port", 0, lines=2) as (address, standby):
        for talker, listener in (release, TODAY), (TODAY, release):
            with listener.client(standby, "--standby", "--record", tmp_path) as client:
                talker.poc("say", address, SHORT_FILE, "--name", "Ann")
                assert_heard(client.expect("burst"), "Ann")


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        ("sip:ops@{0}", []),
        ("sip:ops@{0};transport=tcp", ["--standby"]),
        ("sips:ops@{1}", []),
    ],
    ids=["udp", "tcp-standby", "tls"],
)
def test_a_group_over_sip(release, host, tmp_path, monkeypatch, target, flags):
    with closed_server(host, tmp_path, monkeypatch) as addresses:
        if target.startswith("sips:"):
            monkeypatch.setenv("POC_CA", str(tmp_path / "cert.pem"))
        converse(release, target.format(*addresses), tmp_path, *flags)


@pytest.mark.parametrize("flags", [[], ["--standby"]], ids=["registered", "pre-established"])
def test_a_call_over_sip(release, host, tmp_path, monkeypatch, flags):
    versions = {"old": release, "new": TODAY}
    with closed_server(host, tmp_path, monkeypatch) as (address, _):
        for caller, callee in ("old", "new"), ("new", "old"):
            waiting = ("--user", callee, "--record", tmp_path, *flags)
            with versions[callee].client(f"sip:{address}", *waiting) as client:
                versions[caller].poc("say", f"sip:{callee}@{address}", SHORT_FILE, "--user", caller)
                assert_heard(client.expect("burst"), caller)
