"""SIP with programs that we did not write: Kamailio, SIPp and baresip."""

import asyncio
import contextlib
import os
import re
import signal
import subprocess
from collections import Counter
from pathlib import Path

import pytest

import pocclient
from pocclient import Audio, State, events, sip
from pocclient.net.udp import UdpSocket
from tests.support.processes import json_client, server_process
from tests.support.programs import POC, free_port, need, poc, running, udp_port_is_open, wait_for
from tests.support.sessions import heard, next_event
from tests.support.sip import DIRECTORY, certificate, log_in
from tests.support.sound import SHORT, SHORT_FILE, intelligibility, loud_seconds, silence, tone
from tools.terminal import Terminal

PEERS = Path(__file__).parent
pytestmark = pytest.mark.loopback


async def eventually(condition, what="the peer"):
    return await asyncio.to_thread(wait_for, condition, what)


@pytest.mark.parametrize(("algorithm", "transport"), [("MD5", "udp"), ("SHA-256", "tcp")])
async def test_registering_at_and_talking_through_kamailio(tmp_path, algorithm, transport):
    port, program = free_port(), need("kamailio")
    async with sip.serve(port=0) as focus:
        text = (PEERS / "kamailio.cfg").read_text()
        for name, value in (("PORT", port), ("FOCUS", focus.address.split(":")[1])):
            text = re.sub(rf"\b{name}\b", str(value), text)
        (tmp_path / "k.cfg").write_text(text.replace("ALGORITHM", algorithm))
        with running(program, "-DD", "-f", tmp_path / "k.cfg", "-Y", tmp_path):
            await eventually(lambda: udp_port_is_open(port))
            proxy = {"proxy": f"sip:127.0.0.1:{port};transport={transport}"}
            with pytest.raises(pocclient.AuthenticationError):
                async with log_in("sip:ops@example.org", "ann", password="guess", **proxy):
                    pass
            async with (
                log_in("sip:ops@example.org", "ann", **proxy) as ann,
                log_in("sip:ops@example.org", "bob", **proxy) as bob,
            ):
                await ann.say(SHORT)
                assert intelligibility(SHORT, await heard(bob)) > 0.95
            async with log_in("sip:example.org", "bob", **proxy) as bob:
                async with log_in("sip:example.org", "ann", invite=["bob"], **proxy) as ann:
                    await ann.say(tone(0.3))
                    assert loud_seconds(await heard(bob)) > 0.28
                # Both BYEs had to follow the recorded route.
                await next_event(bob, events.Disconnected, timeout=0.9)


@contextlib.asynccontextmanager
async def bad_line(port, lose, repeat):
    """A relay to `port` that loses the first of each message in `lose` and doubles `repeat`."""
    seen, caller = Counter(), []
    with contextlib.closing(await UdpSocket.bind("127.0.0.1")) as relay:
        front = f"127.0.0.1:{relay.address[1]}"

        def on_datagram(data, source):
            towards_callee = source[1] != port
            caller[:] = [source] if towards_callee else caller
            if match := re.search(rb"\A(?:SIP/2.0 )?(\w+) .*\nCSeq: *(\d+)", data, re.S):
                kind = f"{match[1].decode()} {match[2].decode()}"
                seen[kind] += 1
                # Asking for rport brings responses back this way.
                data = (
                    re.sub(rb"(;branch=[\w.-]+)\r\n", rb"\1;rport\r\n", data)
                    if towards_callee
                    else data
                )
                for _ in range(0 if kind in lose and seen[kind] == 1 else 1 + (kind in repeat)):
                    relay.send(data, ("127.0.0.1", port) if towards_callee else caller[0])

        relay.on_datagram = on_datagram
        yield front, seen


def sipp(scenario, folder, *arguments):
    local = ("-i", "127.0.0.1", "-ci", "127.0.0.1", "-mp", free_port(), "-cp", free_port())
    command = (need("sipp", "sip-tester"), "-sf", PEERS / scenario, "-m", 1, "-nostdin", *local)
    return running(
        *command, "-key", "media", free_port(), *arguments, cwd=folder, stdout=subprocess.DEVNULL
    )


async def test_sipp_calls_our_server(tmp_path):
    async with (
        sip.serve(port=0, directory=DIRECTORY) as server,
        bad_line(
            int(server.address.split(":")[1]),
            lose={"INVITE 1", "401 1", "200 2", "ACK 2", "200 3"},
            repeat={"INVITE 2", "ACK 2"},
        ) as (front, seen),
    ):
        with sipp("sipp_caller.xml", tmp_path, "-p", free_port(), front) as caller:
            assert await asyncio.to_thread(caller.wait, 30) == 0
    assert seen["INVITE 1"] == 3 and seen["ACK 2"] >= 2 and seen["200 3"] == 2


async def test_our_client_calls_sipp(tmp_path):
    port = free_port()
    lose, repeat = {"INVITE 1", "407 1", "INVITE 2", "200 2", "BYE 3"}, {"407 1", "200 2"}
    async with bad_line(port, lose, repeat) as (front, seen):
        with sipp("sipp_focus.xml", tmp_path, "-p", port, "-key", "front", front) as focus:
            await eventually(lambda: udp_port_is_open(port))
            async with log_in(f"sip:ops@{front}", "ann", register=False) as session:
                assert session.state is State.NO_PERMISSION
                await eventually(lambda: seen["ACK 2"] >= 2)
            assert await asyncio.to_thread(focus.wait, 30) == 0
    assert seen["INVITE 1"] >= 2 and seen["BYE 3"] == 2


@pytest.mark.field
async def test_sipp_forks_our_call_behind_a_strict_router(tmp_path):
    port = free_port()
    with sipp("sipp_forks.xml", tmp_path, "-p", port) as router:
        await eventually(lambda: udp_port_is_open(port))
        async with pocclient.connect(f"sip:ops@127.0.0.1:{port}") as session:
            assert await asyncio.to_thread(router.wait, 30) == 0
            assert session.state is State.NO_PERMISSION


@pytest.mark.parametrize(
    ("transport", "encryption", "codec"),
    [("udp", "", "g711"), ("tls", ";mediaenc=srtp-mand", "opus")],
)
async def test_a_plain_phone_listens(tmp_path, transport, encryption, codec):
    program, tls = need("baresip", "baresip-core"), certificate(tmp_path / "server.pem")
    async with (
        sip.serve(port=0, tls_port=0, tls=tls, directory=DIRECTORY) as server,
        log_in(f"sip:ops@{server.address}", "ann") as ann,
    ):
        address = f"{server.tls_address if encryption else server.address};transport={transport}"
        rate = 48000 if codec == "opus" else 8000
        silence(60, rate).save(tmp_path / "mic.wav")
        (tmp_path / "accounts").write_text(
            f"<sip:bob@{address}>;auth_pass=bob-secret;regint=60{encryption}\n"
        )
        modules = "".join(
            f"module {name}.so\n" for name in (codec, "srtp", "aufile", "sndfile", "aubridge")
        )
        (tmp_path / "config").write_text(
            f"module_path /usr/lib/baresip/modules\n{modules}module_app account.so\n"
            f"module_app menu.so\nsip_listen 127.0.0.1:0\nnet_interface 127.0.0.1\n"
            f"dns_server 127.0.0.1:{free_port()}\nopus_stereo no\nopus_sprop_stereo no\n"
            f"audio_source aufile,{tmp_path}/mic.wav\naudio_player aubridge,nowhere\n"
            f"audio_alert aubridge,nowhere\nsnd_path {tmp_path}\n"
            "jitter_buffer_delay 0-20\n"
        )
        dial = f"/dial sip:ops@{address}"
        with (
            open(tmp_path / "log", "w") as log,
            running(program, "-4", "-f", tmp_path, "-e", dial, stdout=log, stderr=log) as phone,
        ):
            await eventually(lambda: ann.members or "established" in (tmp_path / "log").read_text())
            await ann.say(Audio.join([SHORT, silence(0.5)]))
            phone.send_signal(signal.SIGINT)
            await asyncio.to_thread(phone.wait, 20)
        assert ann.stats.packets_received == 0
    (recording,) = tmp_path.glob("*dec.wav")
    assert intelligibility(SHORT, Audio.from_file(recording)) > 0.9
    assert ("SRTP is Enabled" in (tmp_path / "log").read_text()) == bool(encryption)


def test_a_closed_group_from_the_command_line(tmp_path, monkeypatch):
    pem = tmp_path / "server.pem"
    certificate(pem)
    (tmp_path / "team.toml").write_text(
        '[users.ann]\npassword = "ä"\n[users.bob]\npassword = "b"\n'
        '[groups.ops]\nmembers = ["ann", "bob"]\nencrypted = true\n'
    )
    (tmp_path / "ann.txt").write_text("ä\r\n", "utf-16")
    flags = ("--config", tmp_path / "team.toml", "--tls-port", 0, "--cert", pem)
    with server_process(*flags) as address:
        target = f"sips:ops@{address.replace('127.0.0.1', 'localhost')}"
        monkeypatch.setenv("POC_CA", str(pem))
        refused = poc("say", target, SHORT_FILE, "--user", "ann")
        assert refused.returncode == 1 and "POC_PASSWORD" in refused.stderr
        with json_client(target, "--user", "bob", env=os.environ | {"POC_PASSWORD": "b"}) as bob:
            login = ("--user", "ann", "--password-file", tmp_path / "ann.txt")
            assert poc("say", target, SHORT_FILE, *login).returncode == 0
            assert bob.expect("burst")["talker"]["uri"] == "sip:ann@pocclient"
        command = [*POC, "talk", target, "--user", "bob", "--mic", "none", "--speaker", "none"]
        with Terminal(command, os.environ) as terminal:
            wait_for(lambda: "Password for" in terminal.text)
            terminal.type("b\n")
            wait_for(lambda: "FREE" in terminal.text and "encrypted" in terminal.text)


def test_no_sip_server_is_noticed_early():
    result = poc("say", f"sip:ops@127.0.0.1:{free_port()}", SHORT_FILE, timeout=20)
    assert result.returncode == 1 and "No SIP server" in result.stderr
