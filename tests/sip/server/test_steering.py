"""What an operator sees of a SIP server and does to it."""

import asyncio
import re
from dataclasses import replace

import pytest

import pocclient
from pocclient import InvalidArgument, Priority, State, events, sip
from pocclient.server import Policy, Rights
from tests.support.handset import Handset, as_proxy
from tests.support.sessions import events_so_far, next_event, now
from tests.support.sip import DIRECTORY, HOST, MEMBER, certificate, closed_server, log_in, talks_to

pytestmark = pytest.mark.usefixtures("switchboards")
SESSIONS = [("ops@", {}), ("", {}), ("", {"standby": True})]


@pytest.fixture
def journal(caplog):
    caplog.set_level("INFO")
    return lambda: [record.entry for record in caplog.records if hasattr(record, "entry")]


def with_ops(**members):
    return replace(DIRECTORY, groups={"ops": sip.Group(members=members)})


async def test_status_revoke_and_the_journal(net, journal):
    net.delay = 0.02
    async with (
        closed_server() as server,
        log_in(f"sip:ops@{HOST}", "ann") as ann,
        log_in(f"sip:ops@{HOST}", "bob") as bob,
        log_in(f"sip:{HOST}", "cy", standby=True),
        log_in(f"sip:{HOST}", "eve"),
    ):
        await asyncio.sleep(8)
        await ann.press()
        bob.press()
        await next_event(bob, events.Queued)
        status = server.status()
        (ops,) = status.groups
        assert (ops.name, ops.talker.name, ops.queue[0].name) == ("ops", "Ann", "Bob")
        assert ops.talker.round_trip == pytest.approx(0.04, abs=0.005)
        assert [each.name for each in status.reachable] == ["Cy", "Eve"]
        server.revoke("ops")
        await next_event(bob, events.Granted)
        for wrong in (server.revoke, server.kick):
            with pytest.raises(InvalidArgument, match="nobody"):
                wrong("nobody")
    anns = [entry for entry in journal() if entry.name == "Ann"]
    assert [entry.event for entry in anns] == ["join", "turn", "turn_end", "leave"]
    assert all(entry.group == "ops" and entry.address.startswith("127.0.0.1:") for entry in anns)


@pytest.mark.parametrize(("target", "options"), SESSIONS)
@pytest.mark.parametrize("how", ["kicked", "removed", "new password"])
async def test_a_user_is_out_at_once_and_stays_out(target, options, how):
    others = {name: user for name, user in DIRECTORY.users.items() if name != "bob"}
    async with (
        closed_server() as server,
        log_in(f"sip:ops@{HOST}", "ann") as ann,
        log_in(f"sip:ops@{HOST}", "cy") as cy,
        log_in(f"sip:{target}{HOST}", "bob", **options) as bob,
    ):
        await events_so_far(ann)
        if how == "kicked":
            server.kick("sip:bob@example.org")
        elif how == "removed":
            server.reload(replace(with_ops(ann=MEMBER, cy=MEMBER), users=others))
        else:
            server.reload(replace(DIRECTORY, users=others | {"bob": sip.User("new")}))
        assert "bob" not in str(server.status())
        closed = await next_event(bob, events.Closed, timeout=2)
        assert re.search("kicked" if how == "kicked" else "password|no longer", str(closed.error))
        await asyncio.sleep(70)
        assert "bob" not in str(server.status()) and await events_so_far(ann) == []
        await talks_to(ann, cy)


async def test_a_kicked_client_that_missed_the_news_does_not_slip_back(net, journal):
    phone = net.host("10.0.0.2")
    async with closed_server() as server:
        with phone:
            bob = await log_in(f"sip:ops@{HOST}", "bob")
        net.partition(phone)
        server.kick("bob")
        await asyncio.sleep(40)
        net.heal()
        assert "kicked" in str((await next_event(bob, events.Closed)).error)
        await bob.close()
        assert [entry.event for entry in journal()] == ["join", "kick", "leave"]
        async with log_in(f"sip:ops@{HOST}", "bob"):
            assert "bob" in str(server.status())


async def test_a_kick_ends_calls_that_are_still_ringing():
    async with closed_server() as server, Handset("bob", waits=True) as bob, Handset("ann") as ann:
        await bob.register()
        for count, (user, code) in enumerate((("ann", 403), ("bob", 480)), 1):
            calling = asyncio.create_task(ann.call("bob"))
            await bob.wait("INVITE", count)
            server.kick(user)
            assert (await calling).code == code
            await bob.wait("CANCEL", count)


async def test_leaving_a_group_by_reload_ends_only_that_call():
    async with (
        closed_server() as server,
        log_in(f"sip:ops@{HOST}", "bob") as bob,
        log_in(f"sip:{HOST}", "cy", standby=True) as cy,
    ):
        await cy.dial("ops")
        server.reload(with_ops(ann=MEMBER))
        assert "Not a member" in str((await next_event(bob, events.Closed, timeout=1)).error)
        await next_event(cy, events.Disconnected, timeout=1)
        assert cy.state is State.STANDBY and not server.status().groups


async def test_rights_names_and_policy_change_under_a_running_call():
    users = {
        n: sip.User.hashed(n, "example.org", f"{n}-secret", n.upper()) for n in DIRECTORY.users
    }
    async with (
        closed_server() as server,
        log_in(f"sip:ops@{HOST}", "bob") as bob,
        log_in(f"sip:ops@{HOST}", "cy") as cy,
    ):
        directory = replace(with_ops(bob=MEMBER, cy=Rights()), users=users)
        server.reload(directory, policy=Policy(max_talk=7))
        await asyncio.sleep(1)
        assert (await talks_to(bob, cy)).name == "BOB"
        await bob.press()
        assert bob.time_left <= 7
        await asyncio.wait_for(cy.press("preemptive"), 1)
        server.reload(with_ops(bob=MEMBER, cy=Rights(max_priority=Priority.NONE)))
        await next_event(cy, events.Revoked, timeout=1)
        assert not any(isinstance(e, events.Reconnecting) for e in await events_so_far(bob))


@pytest.mark.loopback
async def test_a_renewed_certificate_and_a_group_that_becomes_encrypted(tmp_path):
    old, new = certificate(tmp_path / "old.pem"), certificate(tmp_path / "new.pem")
    async with sip.serve(port=0, tls_port=0, tls=old, directory=DIRECTORY) as server:
        target = f"sips:ops@{server.tls_address.replace('127.0.0.1', 'localhost')}"
        async with (
            log_in(target, "ann", ca=tmp_path / "old.pem") as ann,
            log_in(f"sip:ops@{server.address}", "cy") as cy,
        ):
            ops = replace(DIRECTORY.groups["ops"], encrypted=True)
            server.reload(replace(DIRECTORY, groups={"ops": ops}), tls=new)
            assert "TLS" in str((await next_event(cy, events.Closed)).error)
            async with log_in(target, "bob", ca=tmp_path / "new.pem") as bob:
                await talks_to(ann, bob)


async def test_guessing_is_slowed_and_logged_and_locks_nobody_out(journal):
    async with closed_server(), Handset("bob", host="192.0.2.66") as guesser, Handset("bob") as bob:
        guesser.password, began = "guess", now()
        for _ in range(20):
            assert (await guesser.call("ops")).code == 401
        assert now() > began + 50
        flood = asyncio.gather(*(guesser.register() for _ in range(20)))
        began = now()
        assert (await bob.call("ops")).code == 200 and now() < began + 0.1
        assert sum(response.code == 503 for response in await flood) >= 15
        guesser.password = "bob-secret"
        await asyncio.sleep(1)
        began = now()
        assert (await guesser.call("ops")).code == 200 and now() > began + 1
    first = journal()[0]
    assert (first.event, first.group, first.user) == ("login_failed", "ops", "bob")
    assert first.address == guesser.address


@pytest.mark.parametrize(
    ("host", "asserted", "code"),
    [
        ("127.0.0.2", "ann@example.org", 200),
        ("127.0.0.3", "ann@example.org", 401),
        ("127.0.0.2", "ann@elsewhere.example", 401),
        ("127.0.0.2", "nobody@example.org", 403),
    ],
)
async def test_only_a_trusted_proxy_is_believed_about_who_and_where(host, asserted, code):
    async with (
        sip.serve(tcp=False, directory=replace(DIRECTORY, proxies=["127.0.0.2"])) as server,
        Handset("eve", host=host, headers=as_proxy("198.51.100.7:4444")) as proxy,
    ):
        proxy.password = None
        assert (await proxy.request("OPTIONS", "")).code == 200
        assert (await proxy.call("ops", f"P-Asserted-Identity: <sip:{asserted}>")).code == code
        seen = [(m.name, m.address) for group in server.status().groups for m in group.members]
        assert seen == [("Ann", "198.51.100.7:4444")] * (code == 200)


async def test_a_public_host_and_a_range_of_media_ports(net):
    net.names["radio.example"] = ["203.0.113.5"]
    options = {"public_host": "radio.example", "media_ports": (40001, 40005)}
    async with closed_server(**options), Handset("ann", host="198.51.100.2") as ann:
        calls = [await ann.call("ops") for _ in range(3)]
        assert [call.code for call in calls] == [200, 200, 503]
        ports = {re.search(r"m=audio (\d+)", call.body)[1] for call in calls[:2]}
        assert ports == {"40002", "40004"} and "c=IN IP4 203.0.113.5" in calls[0].body
        assert "@radio.example:5060" in calls[0]["Contact"]
    for wrong in ({"media_ports": (40001, 40002)}, {"public_host": "nowhere.example"}):
        with pytest.raises(pocclient.PocError, match=r"40001-40002|nowhere"):
            async with closed_server(**wrong):
                pass
