"""How a client finds its server, registers, and notices and mends a broken way."""

import asyncio
import contextlib
import re
import subprocess
import sys

import pytest

import pocclient
from pocclient import State, events, sip
from pocclient.sip.client.instance import Instance
from tests.support.name_server import name_server
from tests.support.scripted_sip import SDP, SipPeer, dialog_of
from tests.support.sessions import events_so_far, next_event, now
from tests.support.sip import HOST, closed_server, log_in, talks_to


def waiting(parameters="", **options):
    return pocclient.connect(f"sip:{HOST}{parameters}", user="bob", **options)


def refusing(method, codes):
    """Answers each request of this method with the next of `codes`; 200 is to agree."""
    codes = iter(codes)

    def script(request):
        code = next(codes, 200) if request.method == method else 200
        return code != 200 and not request.reply(code)

    return script


async def was_undisturbed(session):
    return not any(isinstance(e, events.Reconnecting) for e in await events_so_far(session))


@pytest.mark.parametrize("first", ["absent", "silent", "in trouble", "troubled by calls"])
@pytest.mark.parametrize("transport", ["udp", "tcp"])
async def test_the_next_address_is_tried(net, first, transport):
    net.names["radio.test"] = ["127.0.0.2", "127.0.0.1"]
    scripts = {
        "silent": lambda request: True,
        "in trouble": lambda request: not request.reply(503),
        "troubled by calls": refusing("INVITE", [503]),
    }
    async with sip.serve(), contextlib.AsyncExitStack() as stack:
        if first != "absent":
            await stack.enter_async_context(SipPeer(scripts[first], "127.0.0.2", tcp=True))
        async with pocclient.connect(f"sip:ops@radio.test;transport={transport}") as session:
            assert session.state is State.NO_PERMISSION and now() < 6


@pytest.mark.loopback
async def test_a_server_is_found_by_naptr_and_srv_past_a_dead_one():
    async with sip.serve(port=0) as dead:
        pass
    async with sip.serve(port=0) as server:
        ports = [each.address.split(":")[1] for each in (dead, server)]
        zone = '@ NAPTR 1 1 "s" "SIP+D2T" "" poc\nhost A 127.0.0.1\n'
        zone += "".join(f"poc SRV {n} 0 {port} host\n" for n, port in enumerate(ports))
        async with (
            name_server(zone),
            pocclient.connect("sip:ops@example.test", name="Ann") as ann,
            pocclient.connect(f"sip:ops@{server.address}") as bob,
        ):
            assert (await talks_to(ann, bob)).name == "Ann"


@pytest.mark.parametrize("transport", ["udp", "tcp"])
async def test_ipv6(transport):
    target = f"[::1]:5060;transport={transport}"
    async with (
        sip.serve("::1"),
        pocclient.connect(f"sip:{target}", user="bob") as bob,
        pocclient.connect(f"sip:bob@{target}", user="ann") as ann,
    ):
        assert (await talks_to(ann, bob)).uri == "sip:ann@[::1]"


@pytest.mark.parametrize(
    ("service_route", "expected"),
    [("<sip:orig@core;lr>", [f"<sip:{HOST};lr>"]), (f"<sip:{HOST};lr;x>, <sip:core;lr>", [])],
)
async def test_requests_follow_the_service_route(service_route, expected):
    def script(request):
        return not peer.agree(request, f"Service-Route: {service_route}")

    async with (
        SipPeer(script) as peer,
        pocclient.connect("sip:ims.test", user="bob", proxy=HOST) as bob,
    ):
        await bob.dial("ops")
        assert (await peer.wait("INVITE")).all("Route") == expected + service_route.split(", ")
        register = await peer.wait("REGISTER", 2)
        assert register.all("Route") == [f"<sip:{HOST};lr>"] and register["Supported"] == "path"


@pytest.mark.parametrize("code", [403, 408, 477, 500, 503])
async def test_a_refresh_that_is_refused_once_goes_unnoticed(code):
    async with SipPeer(refusing("REGISTER", [200, code])) as peer, waiting() as bob:
        refused, again = await peer.wait("REGISTER", 2), await peer.wait("REGISTER", 3)
        assert again.time - refused.time < 3 and await was_undisturbed(bob)


async def test_a_registration_that_is_refused_for_good_ends_the_session():
    async with SipPeer(refusing("REGISTER", [200, *[403] * 9])), waiting() as bob:
        assert (await next_event(bob, events.Closed, timeout=70)).error.status == 403


@pytest.mark.parametrize("transport", ["udp", "tcp"])
async def test_a_server_that_falls_silent_is_given_up_after_one_keep_alive(transport):
    async with SipPeer(tcp=True) as peer, waiting(f";transport={transport}") as bob:
        await asyncio.sleep(200)
        assert await was_undisturbed(bob) and bool(peer.pings) == (transport == "tcp")
        peer.script, peer.pongs = lambda request: True, False
        await next_event(bob, events.Reconnecting, timeout=40)


@pytest.mark.parametrize("lacking", ["pongs", "OPTIONS"])
async def test_a_server_need_not_answer_every_kind_of_keep_alive(lacking):
    async with SipPeer(lambda request: request.method == lacking, tcp=True) as peer:
        peer.pongs = False
        async with waiting(";transport=tcp" if lacking == "pongs" else "") as bob:
            await asyncio.sleep(200)
            assert await was_undisturbed(bob) and len(peer.writers) <= 1


async def test_pings_quicken_for_a_proxy_that_closes_idle_connections():
    async with SipPeer(tcp=True) as peer:
        peer.idle_limit = 5
        async with waiting(";transport=tcp") as bob:
            await bob.dial("ops")
            update = await peer.wait("UPDATE")
            await asyncio.sleep(200)
            assert len(peer.writers) == 2 and not peer.got("BYE") and await was_undisturbed(bob)
            for request in (update, peer.got("REGISTER")[-1]):
                assert f":{peer.pings[-1][1]};" in request.contact


@pytest.mark.parametrize("fault", ["rebinding", "restart"])
async def test_a_waiting_client_can_be_called_one_keep_alive_after_a_silent_change(net, fault):
    phone = net.host("10.0.0.2", nat="203.0.113.7")
    async with contextlib.AsyncExitStack() as servers, contextlib.AsyncExitStack() as clients:
        await servers.enter_async_context(closed_server(host="192.0.2.1"))
        with phone:
            bob = await clients.enter_async_context(log_in("sip:192.0.2.1", "bob"))
        if fault == "restart":
            await servers.aclose()
            await servers.enter_async_context(closed_server(host="192.0.2.1"))
        else:
            phone.rebind()
        await asyncio.sleep(27)
        async with log_in("sip:bob@192.0.2.1", "ann") as ann:
            await talks_to(ann, bob)


@pytest.mark.parametrize(("alone_until", "bindings"), [(0, 0), (30, 1), (200, 3)])
async def test_a_group_session_binds_only_while_its_user_has_no_other_binding(
    alone_until, bindings
):
    def script(request):
        is_query = request.method == "REGISTER" and not request["Contact"]
        other = "Contact: <sip:bob@192.0.2.1>"
        return is_query and now() >= alone_until and not request.reply(200, other)

    async with SipPeer(script) as peer, log_in(f"sip:ops@{HOST}", "bob"):
        await asyncio.sleep(100)
    contacts = [each["Contact"] for each in peer.got("REGISTER") if each["Contact"]]
    assert len(contacts) == bindings and all(each.endswith(";q=0") for each in contacts)


async def test_a_binding_that_an_earlier_run_left_is_removed():
    def script(request):
        instance = re.search(r";\+sip.instance.*", request["Contact"] + ";+sip.instance")[0]
        ours = instance.removesuffix(";+sip.instance")
        others = [f"Contact: <sip:bob@192.0.2.1>{ours}", 'Contact: <sip:bob@h>;+sip.instance="<x>"']
        return not peer.agree(request, *others)

    async with SipPeer(script) as peer, waiting():
        removal = await peer.wait("REGISTER", 2)
        assert removal.all("Contact") == ["<sip:bob@192.0.2.1>"] and removal["Expires"] == "0"


def test_an_instance_is_the_same_after_a_crash_and_differs_from_one_that_lives(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    code = (
        "from pocclient.sip.client.instance import *; print(Instance('a').id, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as other:
        theirs = other.stdout.readline().strip()
        beside = [Instance("a"), Instance("a"), Instance("b")]
        other.kill()
    after = Instance("a")
    assert len({theirs, *(str(each.id) for each in beside)}) == 4 and str(after.id) == theirs
    for each in (*beside, after):
        each.release()


async def test_a_client_takes_a_large_invite_by_tcp_at_its_udp_port():
    async with SipPeer() as peer, waiting() as bob:
        register = await peer.wait("REGISTER")
        over = await peer.connect(*register.source)
        answer = await peer.ask("INVITE", register.contact, over=over, body=SDP)
        assert answer.code == 200 and bob.call


async def test_a_call_to_users_is_not_made_again_though_a_proxy_hides_its_kind():
    async with (
        SipPeer() as peer,
        pocclient.connect(f"sip:{HOST}", user="ann", invite=["bob"]) as ann,
    ):
        invite = peer.got("INVITE")[0]
        await peer.ask("BYE", invite.contact, "Reason: SIP;cause=503", within=dialog_of(invite))
        assert "call was lost" in str((await next_event(ann, events.Closed)).error)
        assert len(peer.got("INVITE")) == 1


@pytest.mark.parametrize("route", ["127.0.0.1:5061", "unknown.test"])
async def test_with_no_proxy_the_service_route_is_the_next_hop_if_it_can_be_found(route):
    def script(request):
        return not registrar.agree(request, f"Service-Route: <sip:{route};lr>")

    async with SipPeer(script) as registrar, SipPeer(port=5061) as core, waiting() as bob:
        await bob.dial("ops")
        (invite,) = (core if route == core.address else registrar).got("INVITE")
        assert invite["Route"] == f"<sip:{route};lr>" and not core.got("REGISTER")


async def test_a_registrar_that_wants_a_longer_registration_gets_it():
    def script(request):
        is_brief = request.method == "REGISTER" and request["Expires"] == "120"
        return is_brief and not request.reply(423, "Min-Expires: 600")

    async with SipPeer(script) as peer, waiting():
        assert [each["Expires"] for each in peer.got("REGISTER")] == ["120", "600"]
