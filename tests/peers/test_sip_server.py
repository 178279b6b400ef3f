"""Our SIP server's control plane, with Kamailio, baresip, SIPp and real processes."""

import asyncio
import contextlib
import re
import subprocess
from pathlib import Path

import pytest

import pocclient
from pocclient import Audio, events, sip
from pocclient.server import Policy
from pocclient.sip.client.control import ControlPlane
from tests.support.processes import json_client, threaded
from tests.support.programs import free_port, need, running, udp_port_is_open, wait_for
from tests.support.sessions import heard, next_event, speak
from tests.support.sip import DIRECTORY, certificate, log_in, talks_to
from tests.support.sound import SHORT, intelligibility, silence

PEERS = Path(__file__).parent
pytestmark = [pytest.mark.loopback, pytest.mark.field]

EDGE = """#!KAMAILIO
children=1
dns=no
rev_dns=no
auto_aliases=no
disable_tcp=yes
listen=udp:127.0.0.1:{port}
{modules}
request_route {{
    if (has_totag() || is_method("CANCEL")) {{
        if (loose_route() || t_check_trans()) t_relay();
        exit;
    }}
    if (is_method("REGISTER")) add_path(); else record_route();
    if ($sp == {focus}) {{
        if (!is_present_hf("Route")) {{ sl_send_reply("404", "Not along the path"); exit; }}
        loose_route();
    }} else {{
        remove_hf("Route");
        $du = "sip:127.0.0.1:{focus}";
    }}
    t_relay();
}}
"""


async def eventually(condition):
    return await asyncio.to_thread(wait_for, condition)


@contextlib.asynccontextmanager
async def kamailio(folder, port, config):
    (folder / "k.cfg").write_text(config)
    with running(need("kamailio"), "-DD", "-f", folder / "k.cfg", "-Y", folder):
        await eventually(lambda: udp_port_is_open(port))
        yield {"proxy": f"sip:127.0.0.1:{port}"}


@pytest.mark.parametrize("waiting", [{}, {"standby": True}])
async def test_users_whom_only_kamailio_knows_are_called_and_alerted(tmp_path, waiting):
    port = free_port()
    async with sip.serve(port=0) as server:
        config = (PEERS / "kamailio.cfg").read_text()
        for name, value in {"PORT": port, "FOCUS": server.address[10:], "ALGORITHM": "MD5"}.items():
            config = re.sub(rf"\b{name}\b", str(value), config)
        async with (
            kamailio(tmp_path, port, config) as proxy,
            log_in("sip:example.org", "bob", **proxy) as bob,
            log_in("sip:example.org", "ann", **proxy, **waiting) as ann,
        ):
            await ann.alert("bob", text="Call me")
            assert (await next_event(bob, events.Alerted)).talker.uri == "sip:ann@example.org"
            await ann.dial("bob")
            await talks_to(ann, bob)
            await ann.hang_up()
            await ann.dial("ops")
            await eventually(lambda: [group.name for group in server.status().groups] == ["ops"])


async def test_a_call_follows_the_path_that_kamailio_added(tmp_path):
    port = free_port()
    modules = "\n".join(
        f'loadmodule "{m}.so"' for m in ["tm", "sl", "rr", "pv", "textops", "siputils", "path"]
    )
    async with sip.serve(port=0, directory=DIRECTORY) as server:
        config = EDGE.format(port=port, focus=server.address[10:], modules=modules)
        async with (
            kamailio(tmp_path, port, config) as proxy,
            log_in("sip:example.org", "bob", **proxy) as bob,
            log_in(f"sip:bob@{server.address}", "ann") as ann,
        ):
            await talks_to(ann, bob)


async def test_baresip_is_alerted_called_and_kicked(tmp_path):
    async with sip.serve(port=0, directory=DIRECTORY) as server:
        silence(60, 8000).save(tmp_path / "mic.wav")
        account = f"<sip:bob@{server.address}>;auth_pass=bob-secret;regint=60;answermode=auto"
        outbound = f'sipnat=outbound;outbound1="sip:{server.address}"'
        (tmp_path / "accounts").write_text(f"{account};{outbound}\n")
        modules = ["uuid", "g711", "aufile", "sndfile", "aubridge"]
        (tmp_path / "config").write_text(
            "module_path /usr/lib/baresip/modules\n"
            + "".join(f"module {name}.so\n" for name in modules)
            + "module_app account.so\nmodule_app menu.so\nnet_interface 127.0.0.1\n"
            f"sip_listen 127.0.0.1:{free_port()}\ndns_server 127.0.0.1:{free_port()}\n"
            f"audio_source aufile,{tmp_path}/mic.wav\naudio_player aubridge,nowhere\n"
            f"audio_alert aubridge,nowhere\nsnd_path {tmp_path}\njitter_buffer_delay 0-20\n"
        )
        command = ("stdbuf", "-o0", need("baresip", "baresip-core"), "-4", "-s", "-f", tmp_path)
        with open(tmp_path / "log", "w") as log, running(*command, stdout=log, stderr=log):
            await eventually(lambda: server.status().reachable)
            async with log_in(f"sip:bob@{server.address}", "ann") as ann:
                await ann.alert("bob", text="Call the gate")
                await ann.say(Audio.join([SHORT, silence(0.5)]))
                server.kick("bob")
                await next_event(ann, events.Closed)
            await eventually(lambda: "terminated" in (tmp_path / "log").read_text())
    said = (tmp_path / "log").read_text()
    assert "+sip.instance" in said and "Call the gate" in said
    assert intelligibility(SHORT, Audio.from_file(next(tmp_path.glob("*dec.wav")))) > 0.9


async def test_sipp_publishes_alerts_and_subscribes(tmp_path):
    async with (
        sip.serve(port=0) as server,
        pocclient.connect(f"sip:ops@{server.address}", user="ann") as ann,
    ):
        command = (need("sipp", "sip-tester"), "-sf", PEERS / "sipp_handset.xml", "-m", 1)
        local = ("-i", "127.0.0.1", "-ci", "127.0.0.1", "-p", free_port())
        local += ("-mp", free_port(), "-cp", free_port(), "-nostdin")
        with running(
            *command, *local, server.address, cwd=tmp_path, stdout=subprocess.DEVNULL
        ) as sipp:
            assert await asyncio.to_thread(sipp.wait, 30) == 0
        assert (await next_event(ann, events.Alerted)).talker.uri == "sip:bob@example.org"


def test_a_killed_command_is_not_locked_out_by_its_own_call():
    policy = Policy(calls_per_user=1, member_timeout=600)
    with threaded(sip.serve(port=0, policy=policy)) as (server, _):
        for _ in range(3):
            with json_client(f"sip:ops@{server.address}", "--user", "ann") as ann:
                ann.process.kill()
        assert len(server.status().groups[0].members) == 1


@pytest.mark.parametrize("codec", [None, "g722"])
async def test_kept_speech_and_what_follows_pass_srtp(tmp_path, monkeypatch, codec):
    take_call, has_spoken = ControlPlane.take_call, asyncio.Event()

    async def take_call_late(*arguments):
        await has_spoken.wait()
        return await take_call(*arguments)

    monkeypatch.setattr(ControlPlane, "take_call", take_call_late)
    tls, ca = certificate(tmp_path / "ours.pem"), tmp_path / "ours.pem"
    async with sip.serve(port=None, tls_port=0, tls=tls, directory=DIRECTORY) as server:
        home = f"sips:{server.tls_address.replace('127.0.0.1', 'localhost')}"
        async with (
            log_in(home, "bob", ca=ca, codec=codec) as bob,
            log_in(home, "ann", ca=ca) as ann,
        ):
            await ann.dial("bob", press=True)
            await speak(ann, SHORT)
            ann.release()
            has_spoken.set()
            assert intelligibility(SHORT, await heard(bob)) > 0.95
            await talks_to(ann, bob)
            assert bob.encrypted
