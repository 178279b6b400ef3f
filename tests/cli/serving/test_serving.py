"""A team's server as its operator runs it: real processes, over TLS."""

import contextlib
import datetime
import json
import signal
import ssl
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner
from pocclient_cli.main import main
from pocclient_cli.serving import plan
from pocclient_cli.team import certificate
from pocclient_cli.team.invitation import find
from prometheus_client.parser import text_string_to_metric_families

from pocclient import AuthenticationError, FloorRevoked, PocError, State, sync
from tests.support.programs import POC, free_port, poc, running, wait_for
from tests.support.sound import SHORT, SHORT_FILE, intelligibility, tone

TEAM, LOG = Path("team.toml"), Path("log")


def command(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result.stdout if status == 0 else result.stderr


@pytest.fixture
def invitations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("team", "init", "127.0.0.1", "--host", "127.0.0.1", "--tls-port", free_port())
    users = ("ann", "bob", "cy")
    return {user: find(command("team", "add", user, "--group", "ops")) for user in users}


@contextlib.contextmanager
def serving(*flags, prefix=()):
    with (
        LOG.open("w") as log,
        running(*prefix, *POC, "serve", "--config", TEAM, *flags, stderr=log) as process,
    ):
        assert "TLS" in process.stdout.readline(), LOG.read_text()
        yield process


def log_in(invitation, **options):
    login = {"password": invitation.password, "fingerprint": invitation.fingerprint}
    return sync.connect(invitation.target("ops"), user=invitation.user, **login | options)


def test_three_commands_make_a_closed_group(invitations, monkeypatch):
    monkeypatch.setenv("POC_CONFIG", "ann/config.toml")
    command("join", invitations["ann"])
    with serving("--log-json", "--metrics-port", 0) as server, log_in(invitations["bob"]) as bob:
        metrics = server.stdout.readline().split()[-1]
        with pytest.raises(AuthenticationError), log_in(invitations["cy"], password="guess"):
            pass
        said = poc("say", "ops", SHORT_FILE)
        assert said.returncode == 0, said.stderr
        assert bob.encrypted and intelligibility(SHORT, next(bob.bursts(20)).audio()) > 0.9
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        families = text_string_to_metric_families(direct.open(metrics).read().decode())
    values = {(s.name, s.labels.get("group")): s.value for f in families for s in f.samples}
    assert metrics.startswith("http://127.0.0.1:")
    assert (values["poc_joins_total", "ops"], values["poc_turns_total", "ops"]) == (2, 1)
    assert values["poc_failed_logins_total", None] >= 1 and values["poc_members", "ops"] >= 1

    entries = [json.loads(line) for line in LOG.read_text().splitlines()]
    own = [entry for entry in entries if entry.get("user") == "sip:ann@127.0.0.1"]
    failure = next(entry for entry in entries if entry["event"] == "login_failed")
    assert [entry["event"] for entry in own] == ["join", "turn", "turn_end", "leave"]
    assert {entry["group"] for entry in own} == {"ops"}
    assert failure["user"] == "cy" and "guess" not in LOG.read_text()
    for entry in (*own, failure):
        assert datetime.datetime.fromisoformat(entry["time"]).tzinfo
        assert entry["address"].startswith("127.0.0.1:")


def test_status_revoke_and_kick(invitations):
    with (
        ThreadPoolExecutor() as threads,
        serving(),
        log_in(invitations["ann"]) as ann,
        log_in(invitations["bob"]) as bob,
    ):
        saying = threads.submit(ann.say, tone(25))
        wait_for(lambda: bob.talker)
        bob.press()
        wait_for(lambda: bob.state is State.QUEUED)
        rows = [line.split()[:4] for line in command("admin", "status").splitlines()[1:]]
        assert rows == [
            ["ops", "sip:ann@127.0.0.1", "ann", "talking"],
            ["ops", "sip:bob@127.0.0.1", "bob", "waiting"],
        ]
        bob.release().result(20)
        command("admin", "revoke", "ops")
        assert isinstance(saying.exception(20), FloorRevoked)
        assert "no group" in command("admin", "revoke", "yard", status=1)
        assert "cy" in command("admin", "kick", "cy", status=1)
        command("admin", "kick", "ann")
        wait_for(lambda: ann.state is State.CLOSED)
        [group] = json.loads(command("admin", "status", "--json"))["groups"]
        assert [member["name"] for member in group["members"]] == ["bob"]
    assert "No `poc serve`" in command("admin", "status", status=1)


def test_a_reload_applies_the_files_and_disturbs_nobody_else(invitations):
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(serving())
        ann, bob, cy = (stack.enter_context(log_in(each)) for each in invitations.values())
        floor = stack.enter_context(ann.talk())
        floor.write(SHORT)

        command("team", "remove", "cy")
        good = TEAM.read_text()
        TEAM.write_text(good + "[groups.ops]\n")
        assert "line" in command("admin", "reload", status=1)
        server.send_signal(signal.SIGHUP)
        wait_for(lambda: LOG.read_text().count("Not reloaded") == 2)
        assert cy.state is State.NO_PERMISSION

        TEAM.write_text(good)
        for part, pem in zip(("cert", "key"), certificate.make("127.0.0.1"), strict=True):
            Path(f"team-{part}.pem").write_bytes(pem)
        dee = find(command("team", "add", "dee", "--group", "ops"))
        server.send_signal(signal.SIGHUP)
        with pytest.raises(PocError):
            list(cy.events(20))
        stack.enter_context(log_in(dee))
        assert "The certificate is new" in LOG.read_text()
        floor.write(SHORT)
        burst = next(bob.bursts(20))
        assert burst.loss == 0 and LOG.read_text().count(" left") == 1


def test_under_nohup_a_hang_up_does_nothing(invitations):
    with serving(prefix=["nohup"]) as server:
        server.send_signal(signal.SIGHUP)
        TEAM.write_text(TEAM.read_text().replace("[server]", "[server]\nlog_json = true"))
        assert "a restart to change log_json" in command("admin", "reload")
    assert LOG.read_text().count("Reloaded") == 1 and server.returncode == 0


def test_flags_beat_the_team_file(invitations):
    more = '[server]\nMax-Talk = 0\nmedia_ports = "4000 - 4999"\nretry_after = 1'
    TEAM.write_text(TEAM.read_text().replace("[server]", more))
    made = plan.read(TEAM, {"retry_after": 2})
    assert (made.policy.max_talk, made.policy.retry_after) == (None, 2)
    assert made.settings.media_ports == (4000, 4999)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--media-ports 5000-4000", "such as 40000-40999"),
        ("--public-host example.org", "is for SIP"),
        ("--config team.toml --port 1", "does not go with --config"),
        ("--tls-port 1", "go together"),
    ],
)
def test_flags_that_cannot_work(invitations, flags, complaint):
    assert complaint in command("serve", *flags.split(), status=2)


def test_a_user_is_kicked_by_the_name_shown_unless_that_is_ambiguous(invitations):
    names = {"dee": "Night shift", "eli": "Night shift", "fay": "ann"}
    for user, name in names.items():
        invitations[user] = find(command("team", "add", user, "--group", "ops", "--name", name))
    with serving(), contextlib.ExitStack() as stack:
        for user in ("ann", *names):
            stack.enter_context(log_in(invitations[user]))
        assert "sip:eli@" in command("admin", "kick", "Night shift", status=1)
        for name in ("ann", "dee", "Night shift"):
            command("admin", "kick", name)
        [group] = json.loads(command("admin", "status", "--json"))["groups"]
        assert [member["user"] for member in group["members"]] == ["sip:fay@127.0.0.1"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.encode("utf-16"), "UTF-16"),
        (lambda text: text.replace("\n", "\r").encode(), "line feeds"),
        (ssl.PEM_cert_to_DER_cert, "DER"),
        (lambda text: b"", "empty"),
    ],
)
def test_a_certificate_in_another_form_is_refused_with_the_cause(invitations, spoil, cause):
    file = Path("team-cert.pem")
    file.write_bytes(spoil(file.read_text()))
    for words in (
        ("serve", "--config", TEAM),
        ("team", "invite", "ann"),
        ("web", "127.0.0.1:9", "--cert", file, "--key", "team-key.pem"),
        ("web", "sips:ops@127.0.0.1:9", "--ca", file),
    ):
        assert cause in (message := command(*words, status=1)) and file.name in message
