"""The files in deploy/ for servers, and a server behind NAT, on machines that the tests make."""

import configparser
import contextlib
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner
from pocclient_cli.main import main

from pocclient import Audio
from tests.support.hosts import cable, machine
from tests.support.processes import JsonClient
from tests.support.programs import POC, free_port, need, running, wait_for
from tests.support.sound import SHORT, SHORT_FILE, intelligibility, tone

DEPLOY = Path(__file__).parents[2] / "deploy"
NAME = "radio.example.org"
pytestmark = pytest.mark.field


def command(*arguments, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def make_team(groups):
    """Each user joins by invitation, into a config file named after them."""
    command("team", "init", NAME)
    for user, names in groups.items():
        invitation = command("team", "add", user, "--group", ",".join(names))
        command("join", invitation, env={"POC_CONFIG": f"{user}.toml"})


def as_user(user):
    return {"env": os.environ | {"POC_CONFIG": f"{user}.toml"}}


@contextlib.contextmanager
def serving(host, *flags):
    with running(*host.prefix, *POC, "serve", "--config", "team.toml", *flags) as process:
        assert "TLS" in process.stdout.readline()
        yield process


@contextlib.contextmanager
def radio(host, user, *arguments, mic="none"):
    flags = ("--json", "--mic", mic, "--speaker", "none", "--record", f"heard-by-{user}")
    with running(*host.prefix, *POC, "talk", *arguments, *flags, **as_user(user)) as process:
        client = JsonClient(process)
        client.expect("joined")
        yield client


def say(host, user, *arguments):
    host.run(*POC, "say", *arguments, SHORT_FILE, **as_user(user))


def assert_hears(client):
    assert intelligibility(SHORT, Audio.from_file(client.expect("burst")["file"])) > 0.9


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_systemd_unit(tmp_path, monkeypatch):
    """There is no systemd to run it, so its tool checks it and the test plays its part."""
    text = (DEPLOY / "poc-server.service").read_text()
    text = text.replace("/opt/poc/bin/poc", shlex.join(POC)).replace("/etc/poc", str(tmp_path))
    Path("poc-server.service").write_text(text)
    checking = [need("systemd-analyze", "systemd"), "verify", "./poc-server.service"]
    checked = subprocess.run(checking, capture_output=True, text=True)
    assert checked.returncode == 0 and "poc-server" not in checked.stderr, checked.stderr
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(text)
    command("team", "init", "127.0.0.1", "--host", "127.0.0.1", "--tls-port", port := free_port())
    monkeypatch.setenv("NOTIFY_SOCKET", str(Path(os.environ["XDG_RUNTIME_DIR"], "notify")))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(os.environ["NOTIFY_SOCKET"])
        manager.settimeout(60)
        with running(*shlex.split(unit["Service"]["ExecStart"])) as server:
            assert manager.recv(100) == b"READY=1"
            socket.create_connection(("127.0.0.1", port)).close()
            reload = shlex.split(unit["Service"]["ExecReload"].replace("$MAINPID", str(server.pid)))
            assert subprocess.run(reload).returncode == 0
            Path("team.toml").write_text("broken")
            assert subprocess.run(reload).returncode == 1 and server.poll() is None
    assert server.returncode == 0
    refused = subprocess.run(shlex.split(unit["Service"]["ExecStart"]))
    assert refused.returncode == int(unit["Service"]["RestartPreventExitStatus"])


SERVER_S_NAT = """
table ip nat {
    chain inward {
        type nat hook prerouting priority dstnat
        ip daddr 198.51.100.1 tcp dport 5061 dnat to 192.0.2.2
        ip daddr 198.51.100.1 udp dport 40000-40019 dnat to 192.0.2.2
    }
    chain outward {
        type nat hook postrouting priority srcnat
        ip saddr 192.0.2.2 masquerade
    }
}
"""
MEMBERS_NAT = """
table ip nat {
    chain outward {
        type nat hook postrouting priority srcnat
        ip saddr 203.0.113.2 masquerade random
    }
}
"""


def test_a_server_behind_nat_with_members_behind_another(tmp_path):
    """Only TLS and twenty media ports are forwarded, and nobody has a route to an inside."""
    make_team({"ann": ["ops"], "bob": ["ops"]})
    with contextlib.ExitStack() as stack:
        cloud, gateway, router, home = (stack.enter_context(machine(tmp_path)) for _ in range(4))
        cable(cloud, "192.0.2.2/24", gateway, "192.0.2.1/24")
        cable(gateway, "198.51.100.1/24", router, "198.51.100.2/24")
        cable(router, "203.0.113.1/24", home, "203.0.113.2/24")
        cloud.ip("route add default via 192.0.2.1")
        home.ip("route add default via 203.0.113.1")
        for host in (cloud, home):
            host.set_names({NAME: "198.51.100.1"})
        for host, rules in ((gateway, SERVER_S_NAT), (router, MEMBERS_NAT)):
            host.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
            host.run(need("nft", "nftables"), "-f", "-", input=rules)
        stack.enter_context(serving(cloud, "--public-host", NAME, "--media-ports", "40000-40019"))

        with radio(home, "bob", "ops") as bob:
            say(home, "ann", "ops")
            assert_hears(bob)
            [group] = json.loads(command("admin", "status", "--json"))["groups"]
            assert group["members"][0]["address"].startswith("198.51.100.2:")
        with radio(home, "bob", f"sips:{NAME}", *login("bob")) as bob:
            say(home, "ann", f"sips:bob@{NAME}", *login("ann"))
            assert_hears(bob)


def login(user):
    return ("--user", user, "--ca", "team-cert.pem", "--password-file", password_file(user))


def password_file(user):
    return next(Path("passwords").glob(f"{user}@*"))


class Cluster:
    """deploy/kamailio as it is, before three servers. The members have a machine of their own."""

    ADDRESSES = ("192.0.2.21", "192.0.2.22", "192.0.2.23")

    def __init__(self, stack, folder):
        self._stack = stack
        self.proxy, self.field, *self.hosts = (
            stack.enter_context(machine(folder)) for _ in "12345"
        )
        self.proxy.ip("link add lan type bridge", "address add 192.0.2.1/24 dev lan")
        addresses = (*self.ADDRESSES, "192.0.2.99")
        for host, address in zip((*self.hosts, self.field), addresses, strict=True):
            port = cable(self.proxy, "198.51.100.1/32", host, f"{address}/24")
            self.proxy.ip(f"link set {port} master lan", "link set lan up")
        self.field.set_names({NAME: "192.0.2.1"})
        Path("team.toml").write_text('proxies = ["192.0.2.1"]\n' + Path("team.toml").read_text())
        self.servers = [stack.enter_context(serving(host)) for host in self.hosts]

        for file in (DEPLOY / "kamailio").iterdir():
            Path(file.name).write_text(file.read_text().replace("/etc/kamailio", str(folder)))
        starting = (need("kamailio"), "-DD", "-E", "-m", 128, "-f", folder / "kamailio.cfg")
        with Path("kamailio.log").open("w") as log:
            options = {"stderr": log, "start_new_session": True}
            proxy = stack.enter_context(
                running(*self.proxy.prefix, *starting, "-Y", folder, **options)
            )
        stack.callback(os.killpg, proxy.pid, signal.SIGKILL)
        wait_for(lambda: ":5061" in self.proxy.run("ss", "-ltn"), self.log)

    def log(self):
        return Path("kamailio.log").read_text()

    def status(self, number):
        return json.loads(command("admin", "status", "--json", "--pid", self.servers[number].pid))

    def groups_on(self, number):
        return {group["name"] for group in self.status(number)["groups"] if group["members"]}

    @contextlib.contextmanager
    def killed(self, number):
        self.servers[number].kill()
        yield
        self.servers[number] = self._stack.enter_context(serving(self.hosts[number]))
        self._wait_until_up(number)

    @contextlib.contextmanager
    def cut_off(self, number):
        self.hosts[number].ip("route add blackhole 192.0.2.1/32")
        yield
        self.hosts[number].ip("route delete blackhole 192.0.2.1/32")
        self._wait_until_up(number)

    def _wait_until_up(self, number):
        wait_for(lambda: f"{self.ADDRESSES[number]} is up" in self.log(), self.log)


GROUPS = ["ops", "yard", "gate", "dock", "crew", "base"]


def expect_in(client, channel, event):
    while (found := client.expect(event))["channel"] != channel:
        pass
    return found


def test_three_servers_of_which_one_is_killed_and_later_another_cut_off(tmp_path):
    make_team(dict.fromkeys(("ann", "bob", "cy"), GROUPS))
    tone(25).save("long.wav")
    with contextlib.ExitStack() as stack:
        cluster = Cluster(stack, tmp_path)
        bob = stack.enter_context(radio(cluster.field, "bob", *GROUPS))
        wait_for(lambda: sum(len(cluster.groups_on(n)) for n in range(3)) == len(GROUPS))
        groups = [min(cluster.groups_on(number)) for number in range(3)]
        cy = stack.enter_context(radio(cluster.field, "cy", groups[1], mic="long.wav"))
        # A server that is cut off from the proxy alone would go on serving its members.
        for number, fault in ((0, cluster.killed), (2, cluster.cut_off)):
            moved, sent = groups[number], packets_sent(cy)
            with radio(cluster.field, "ann", moved, mic=SHORT_FILE) as ann:
                cy.send("press")
                cy.expect("granted")
                with fault(number):
                    failed_at = time.monotonic()
                    ann.expect("reconnecting")
                    ann.expect("joined")
                    expect_in(bob, moved, "reconnecting")
                    expect_in(bob, moved, "joined")
                    ann.send("press")
                    ann.expect("granted")
                    outage = time.monotonic() - failed_at
                    print(f"{fault.__name__}: talking again after {outage:.1f} s")
                    assert outage < 10
                    for talker in (ann, cy):
                        talker.send("release")
                        talker.expect("released")
                    burst = expect_in(bob, groups[1], "burst")
                    assert (burst["loss"], burst["packets"]) == (0, packets_sent(cy) - sent)
                # A newcomer must find the group where it is now, not on its returned server.
                say(cluster.field, "cy", moved)
                assert_hears(ann)
                places = [n for n in range(3) if moved in cluster.groups_on(n)]
                assert len(places) == 1 and places != [number]


def packets_sent(client):
    client.send("status")
    return client.expect("status")["stats"]["packets_sent"]


def test_calls_cross_servers(tmp_path):
    users = ("ann", "bob", "cy", "dee")
    make_team({user: ["ops"] for user in users})
    with contextlib.ExitStack() as stack:
        cluster = Cluster(stack, tmp_path)
        waiting = {
            user: stack.enter_context(radio(cluster.field, user, f"sips:{NAME}", *login(user)))
            for user in users[1:]
        }
        reachable = [cluster.status(number)["reachable"] for number in range(3)]
        assert sum(map(bool, reachable)) > 1
        assert all(device["address"].startswith("192.0.2.99:") for d in reachable for device in d)
        for user, client in waiting.items():
            say(cluster.field, "ann", f"sips:{user}@{NAME}", *login("ann"))
            assert_hears(client)
        with radio(cluster.field, "ann", f"sips:{NAME}", "--standby", *login("ann")) as ann:
            ann.send("call ops")
            assert "by its own address" in ann.expect("error")["message"]
            for user, client in waiting.items():
                ann.send(f"call {user}")
                ann.expect("connected")
                assert client.expect("connected")["call"]["session_type"] == "one_to_one"
                ann.send("hangup")
                ann.expect("disconnected")
                client.expect("disconnected")
        # One call to all of them is on one server, which must find the others through the proxy.
        flags = ("--invite", ",".join(waiting), *login("ann"))
        with radio(cluster.field, "ann", f"sips:{NAME}", *flags, mic=SHORT_FILE) as ann:
            for client in waiting.values():
                client.expect("connected")
            ann.send("press")
            for client in waiting.values():
                assert client.expect("taken")["talker"]["name"] == "ann"
        assert cluster.field.run(sys.executable, "-c", CLAIMING_TO_BE_ANN) == "401\n"


CLAIMING_TO_BE_ANN = f"""
import socket, ssl
tls = ssl.create_default_context(cafile="team-cert.pem")
proxy = tls.wrap_socket(socket.create_connection(("{NAME}", 5061)), server_hostname="{NAME}")
ann = "<sip:ann@{NAME}>"
lines = ["REGISTER sip:{NAME} SIP/2.0", "Via: SIP/2.0/TLS 192.0.2.99;branch=z9hG4bK1"]
lines += [f"From: {{ann}};tag=1", f"To: {{ann}}", f"P-Asserted-Identity: {{ann}}", "Call-ID: 1"]
lines += ["CSeq: 1 REGISTER", "Max-Forwards: 9", "Content-Length: 0", "", ""]
proxy.sendall("\\r\\n".join(lines).encode())
print(proxy.recv(4096).split()[1].decode())
"""
