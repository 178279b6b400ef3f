"""The proxy of docs/howto/proxy.md, as it stands and with the modules that operators add."""

import asyncio
import contextlib
import hashlib
import re
import shutil
import socket
import ssl
from pathlib import Path

import pytest

import pocclient
from pocclient import CallRejected, State, events, sip
from tests.support.programs import free_port, need, running, unavailable, wait_for
from tests.support.scripted_sip import SipPeer
from tests.support.sessions import next_event
from tests.support.sip import DIRECTORY, certificate, log_in
from tests.support.sound import tone

pytestmark = [pytest.mark.loopback, pytest.mark.field]
PAGE = Path(__file__).parents[2] / "docs" / "howto" / "proxy.md"
QUIET = "log_stderror=yes\nchildren=1\ntcp_children=1\ndns=no\nrev_dns=no\nauto_aliases=no\n"


def load(name, **parameters):
    settings = (f'modparam("{name}", "{key}", {value!r})\n' for key, value in parameters.items())
    return f'loadmodule "{name}.so"\n' + "".join(settings).replace("'", '"')


@contextlib.asynccontextmanager
async def kamailio(folder, server, modules="", first="", *, core="", host="127.0.0.1", to=""):
    """Yield its address. `first` runs on each new request, and `to` ends the server's address."""
    port = free_port()
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    text = re.search("```cfg\n(.*?)```", PAGE.read_text(), re.S)[1]
    text = text.replace("127.0.0.1:5060\n", f"{address}\n{QUIET}{core}\n")
    text = text.replace("127.0.0.1:5070", server).replace("# Authenticate here.", first)
    text = text.replace("request_route", f"{modules}\nrequest_route")
    text = text.replace('"sip:POC_SERVER"', f'"sip:POC_SERVER{to}"')
    (folder / "k.cfg").write_text(
        text.replace("$si +", '"[" + $si + "]" +') if ":" in host else text
    )

    def listens():
        with contextlib.suppress(OSError), socket.create_connection((host, port)):
            return True

    command = (need("kamailio"), "-DD", "-f", folder / "k.cfg", "-Y", folder)
    with open(folder / "log", "w") as log, running(*command, stderr=log):
        await asyncio.to_thread(wait_for, listens, (folder / "log").read_text)
        yield address


async def until(condition):
    await asyncio.to_thread(wait_for, condition)


async def is_heard(talker, listener):
    await talker.say(tone(0.2))
    return (await (await anext(listener.bursts())).audio()).duration > 0.1


def via(proxy, user, target="", **options):
    return pocclient.connect(f"sip:{target}example.org", user=user, proxy=proxy, **options)


@pytest.mark.parametrize(
    ("modules", "transport", "host"),
    [
        ("", "udp", "127.0.0.1"),
        ("", "udp", "::1"),
        (load("topoh"), "udp", "127.0.0.1"),
        (load("topoh", mask_callid=1), "tcp", "127.0.0.1"),
    ],
    ids=["plain", "ipv6", "topoh", "topoh-tcp"],
)
async def test_groups_calls_and_alerts(tmp_path, modules, transport, host):
    async with (
        sip.serve(host, 0) as server,
        kamailio(tmp_path, server.address, modules, host=host) as address,
        via(proxy := f"{address};transport={transport}", "bob") as bob,
        via(proxy, "cy", "ops@") as cy,
    ):
        async with via(proxy, "ann", "ops@") as ann:
            assert await is_heard(ann, cy)
            await ann.alert("bob", text="Call me")
            assert (await next_event(bob, events.Alerted)).talker.uri == "sip:ann@example.org"
        await until(lambda: not cy.members)
        for callee_hangs_up in (False, True):
            async with via(proxy, "ann", "bob@") as ann:
                assert await is_heard(ann, bob)
                if callee_hangs_up:
                    await bob.hang_up()
                    assert (await next_event(ann, events.Closed, timeout=8)).error is None
            await next_event(bob, events.Disconnected, timeout=8)
        bob.do_not_disturb = True
        with pytest.raises(CallRejected):
            await via(proxy, "ann", "bob@")


async def test_a_forked_call_keeps_one_device(tmp_path):
    async with (
        sip.serve(port=0) as server,
        kamailio(tmp_path, server.address) as proxy,
        via(proxy, "bob") as one,
        via(proxy, "bob") as two,
        via(proxy, "ann", "bob@") as ann,
    ):
        for device in (one, two):
            await next_event(device, events.Connected)
        await until(lambda: (one.state is State.STANDBY) != (two.state is State.STANDBY))
        assert await is_heard(ann, two if one.state is State.STANDBY else one)


async def test_a_group_session_leaves_a_registrars_only_binding_alone(tmp_path):
    single = 'if (method == "REGISTER") { save("location", "0x04"); exit; }'
    async with (
        sip.serve(port=0) as server,
        kamailio(tmp_path, server.address, first=single) as proxy,
        via(proxy, "bob") as bob,
        via(proxy, "bob", "ops@", password="any"),
        via(proxy, "ann", "bob@") as ann,
    ):
        assert await is_heard(ann, bob)


async def test_one_time_nonces_then_the_servers_challenge_and_path(tmp_path):
    modules = load("auth", one_time_nonce=1) + load("path")
    edge = """if ($si + ":" + $sp == "POC_SERVER") { record_route(); t_relay(); exit; }
        $var(password) = $fU + "-secret";
        if (!pv_proxy_authenticate("edge", "$var(password)", "0")) {
            proxy_challenge("edge", "1");
            exit;
        }
        consume_credentials();
        if (method == "REGISTER") { add_path(); $du = "sip:POC_SERVER"; t_relay(); exit; }"""
    async with (
        sip.serve(port=0, directory=DIRECTORY) as server,
        kamailio(tmp_path, server.address, modules, edge) as proxy,
        log_in("sip:example.org", "bob", proxy=proxy) as bob,
        log_in("sip:bob@example.org", "ann", proxy=proxy) as ann,
    ):
        assert await is_heard(ann, bob)


async def test_a_redirect_that_only_the_service_route_leads_to(tmp_path):
    script = """if (method == "REGISTER")
            append_to_reply("Service-Route: <sip:orig@$Ri:$Rp;lr>\\r\\n");
        else if (!($hdr(Route) =~ "orig@")) { sl_send_reply("403", "Off the route"); exit; }
        else if ($rU == "old") {
            append_to_reply("Contact: <sip:new@example.org>\\r\\n");
            sl_send_reply("302", "Moved");
            exit;
        }"""
    async with (
        sip.serve(port=0) as server,
        kamailio(tmp_path, server.address, first=script) as proxy,
        pocclient.connect(f"sip:new@{server.address}") as bob,
        via(proxy, "ann", "old@", register=True) as ann,
    ):
        assert await is_heard(ann, bob)


async def test_tls_to_the_proxy_by_fingerprint(tmp_path):
    pem, port = tmp_path / "proxy.pem", free_port()
    certificate(pem)
    der = ssl.PEM_cert_to_DER_cert(pem.read_text().partition("-----BEGIN PRIVATE")[0])
    tls = load("tls", certificate=str(pem), private_key=str(pem), tls_method="TLSv1.2+")
    core = f"enable_tls=yes\nlisten=tls:127.0.0.1:{port}\n{tls}"
    secure = {"fingerprint": hashlib.sha256(der).hexdigest(), "register": True}
    async with (
        sip.serve(port=0) as server,
        kamailio(tmp_path, server.address, core=core),
        pocclient.connect(f"sip:ops@{server.address}") as bob,
        via(f"127.0.0.1:{port};transport=tls", "ann", "ops@", **secure) as ann,
    ):
        assert ann.encrypted and await is_heard(ann, bob)


async def test_calls_outlast_connections_that_are_closed_when_idle(tmp_path):
    options = {"core": "tcp_connection_lifetime=3", "to": ";transport=tcp"}

    def connections_to(address):
        port = int(address.split(":")[1])
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        return {row[2] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "01"}

    async with (
        sip.serve(port=0) as server,
        kamailio(tmp_path, server.address, **options) as address,
        via(f"{address};transport=tcp", "bob") as bob,
        via(f"{address};transport=tcp", "ann", "bob@") as ann,
    ):
        before = connections_to(address) | connections_to(server.address)
        await until(lambda: not before & (connections_to(address) | connections_to(server.address)))
        assert await is_heard(ann, bob)
        await bob.hang_up()
        assert (await next_event(ann, events.Closed, timeout=8)).error is None


async def test_the_presence_server_lists_the_members_and_refuses_the_settings(tmp_path):
    tables = Path("/usr/share/kamailio/dbtext/kamailio")
    if not tables.exists():
        unavailable("needs Kamailio's presence modules (Debian: kamailio-presence-modules)")
    shutil.copytree(tables, tmp_path / "db")
    modules = load("db_text") + load("presence", db_url=f"text://{tmp_path}/db", subs_db_mode=0)
    modules += load("presence_conference")
    script = """if (method == "PUBLISH") { t_newtran(); handle_publish(); exit; }
        if (method == "SUBSCRIBE") {
            $ru = "sip:ops@127.0.0.1";
            t_newtran();
            handle_subscribe();
            exit;
        }"""
    listing = (
        '<conference-info xmlns="urn:ietf:params:xml:ns:conference-info" entity="sip:ops@127.0.0.1"'
        ' state="full" version="1"><users><user entity="sip:zed@example.org">'
        "<display-text>Zed</display-text></user></users></conference-info>"
    )
    async with (
        sip.serve(port=0) as server,
        kamailio(tmp_path, server.address, modules, script) as proxy,
        SipPeer(port=0) as publisher,
        via(proxy, "bob") as bob,
    ):
        await bob.dial("ops")
        content = {"body": listing, "kind": "application/conference-info+xml"}
        headers = ("Event: conference", "Expires: 600", "Max-Forwards: 9")
        assert (await publisher.ask("PUBLISH", f"sip:ops@{proxy}", *headers, **content)).code == 200
        assert (await next_event(bob, events.MemberJoined, timeout=20)).talker.name == "Zed"
