"""No JSON event, command or key of a release has gone."""

import contextlib
import json
import re
from concurrent.futures import ThreadPoolExecutor

from pocclient import Call, Talker, sync
from pocclient.server import Policy, serve
from tests.support.processes import threaded
from tests.support.programs import wait_for
from tests.support.sound import SHORT_FILE, tone

from .versions import TODAY

ME = "sip:me@example.org"
NOT_PROVOKED = {"device", "overflow"}
"""They take a sound card that fails, and a reader who stalls."""


def keys(value, path):
    """Each key, as in "taken.talker.uri"."""
    found = {path}
    for key, inner in value.items() if isinstance(value, dict) else ():
        found |= keys(inner, f"{path}.{key}")
    for inner in value if isinstance(value, list) else ():
        found |= keys(inner, path)
    return found


def keys_of(objects, kind="event"):
    return {key for each in objects for key in keys(each, each[kind])}


def steps(client, *pairs):
    for command, event in pairs:
        client.send(command)
        if event:
            client.expect(event)


def provoke_events(version, folder):
    """Take a client through every command and situation. Return what it printed."""
    policy = Policy(max_talk=6, retry_after=60, grace=0.1)
    flags = ("--user", ME, "--record", folder, "--pcap", folder / "packets.pcap")
    with (
        threaded(serve(port=0, standby_port=0, policy=policy)) as (server, call),
        sync.connect(server.address, name="Bob") as bob,
    ):
        with version.client(server.address, *flags, mic=SHORT_FILE) as client:
            steps(client, ("press high", "granted"), ("release", "released"))
            with bob.talk() as floor:
                floor.write(tone(0.2))
                client.expect("taken")
                steps(client, ("priority normal", None), ("toggle", "queued"))
                steps(client, ("status", "status"), ("toggle", "cancelled"))
            client.expect("burst")
            bob.request_for(ME)
            client.expect("offered")
            client.expect("offer_ended")
            wait_for(lambda: server.talker is None)
            steps(client, (f"channel {server.address}", None), ("no-such-command", "error"))
            steps(client, ("press", "revoked"), ("release", None), ("press", "denied"))
        seen = client.seen
        waiting = ("--standby", "--answer", "ask", "--user", "sip:waits@example.org")
        with version.client(server.standby_address, *waiting) as client:
            invitation = Call(Talker("sip:bob@example.org", "Bob"))
            call(lambda: server.invite("sip:waits@example.org", invitation))
            client.expect("incoming_call")
            steps(client, ("accept", "connected"))
            call(lambda: server.dismiss("sip:waits@example.org"))
            client.expect("disconnected")
        seen += client.seen
    with contextlib.ExitStack() as clients:
        with version.server("--port", 0) as [address]:
            client = clients.enter_context(version.client(address))
        client.expect("reconnecting")
        client.send("quit")
        assert client.process.wait(20) == 0
    return seen + client.seen


def test_the_events_and_their_keys(release, tmp_path_factory):
    folders = [tmp_path_factory.mktemp(name) for name in ("old", "new")]
    with ThreadPoolExecutor() as threads:
        old, new = threads.map(provoke_events, (release, TODAY), folders)
    assert keys_of(old) - keys_of(new) == set()
    assert [event["event"] for event in new].count("error") == 1

    page = (release.source / "docs" / "json.md").read_text("utf-8")
    table = page.partition("| `event` |")[2].partition("\n\n")[0]
    documented = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|([^|]*)", table))))
    assert documented - keys_of(old) == NOT_PROVOKED

    indexes = [json.loads((f / "index.jsonl").read_text().splitlines()[0]) for f in folders]
    assert keys(indexes[0], "index") <= keys(indexes[1], "index")

    capture = folders[0] / "packets.pcap"
    decoded = [v.poc("decode", capture, "--json").splitlines() for v in (release, TODAY)]
    assert len(decoded[0]) > 100
    for before, after in zip(*decoded, strict=True):
        assert json.loads(before).items() <= json.loads(after).items()
