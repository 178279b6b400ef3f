"""Registrations, published settings and alerts."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from pocclient import State, events, sip
from tests.support.handset import Handset
from tests.support.sessions import next_event
from tests.support.sip import DIRECTORY, HOST, closed_server, log_in

pytestmark = pytest.mark.usefixtures("switchboards")


async def test_contacts_as_others_write_them_and_the_path_back():
    path = ["<sip:edge.example.org;lr;ob>", "<sip:192.0.2.9;lr>"]
    async with closed_server(), Handset("bob") as bob, Handset("ann") as ann:
        target = f"sip:b%6Fb@{bob.address};X=%41"
        contacts = (
            f'Contact: "B, o" <{target}>;+sip.instance="<urn:gsma:imei:1-2>";reg-id=1;expires=99999'
        )
        response = await bob.register(contacts, "Supported: path", f"Path: {','.join(path)}")
        assert response["Contact"].startswith(f"<{target}>;+sip.instance=")
        assert response["Contact"].endswith(";expires=3600") and response.all("Path") == path
        assert (await ann.call("bob")).code == 200
        assert (bob.got("INVITE")[0].uri, bob.got("INVITE")[0].all("Route")) == (target, path)


async def test_bindings_are_added_replaced_and_removed():
    async with closed_server(), Handset("bob", "1") as old, Handset("bob", "1") as new:
        assert len((await old.register()).all("Contact")) == 1
        (only,) = (await new.register()).all("Contact")
        assert new.address in only
        two = "Contact: <sip:a@192.0.2.1>;expires=5, sip:b@192.0.2.1"
        assert len((await old.register(two)).all("Contact")) == 3
        await asyncio.sleep(6)
        assert len((await new.register("Expires: 0")).all("Contact")) == 1
        for bad in ("Contact: *", "Contact: <>"):
            assert (await new.register(bad)).code == 400
        assert (await new.register("Contact: *", "Expires: 0")).all("Contact") == []


@pytest.mark.parametrize(("count", "q"), [(16, ""), (60, ";q=0")])
async def test_group_sessions_never_displace_the_device_that_waits(count, q):
    async with closed_server(), Handset("bob") as bob, Handset("bob", waits=True) as sessions:
        await bob.register()
        for number in range(count):
            response = await sessions.register(f"Contact: <sip:bob@192.0.2.1:{number + 1}>{q}")
        assert len(response.all("Contact")) <= 24
        async with log_in(f"sip:bob@{HOST}", "ann"):
            assert bob.got("INVITE") and bool(sessions.got("INVITE")) == (not q)


async def test_the_life_of_a_publication():
    async with closed_server(), Handset("bob") as bob, Handset("ann") as ann:

        async def renew(tag, seconds):
            headers = ("Event: poc-settings", f"SIP-If-Match: {tag}", f"Expires: {seconds}")
            return await bob.request("PUBLISH", "bob", *headers)

        await bob.register()
        first = await bob.publish("Expires: 60", sessions=True)
        refused = await ann.call("bob")
        assert refused.code == 480 and "Do not disturb" in refused["Warning"]
        second = await renew(first["SIP-ETag"], 100)
        assert (second["Expires"], (await renew(first["SIP-ETag"], 100)).code) == ("100", 412)
        await asyncio.sleep(90)
        assert (await ann.call("bob")).code == 480 and not bob.got("INVITE")
        await asyncio.sleep(20)
        assert (await ann.call("bob")).code == 200
        await renew((await bob.publish(sessions=True))["SIP-ETag"], 0)
        assert (await ann.call("bob")).code == 200


@pytest.mark.parametrize(
    ("name", "event", "content", "code"),
    [
        ("ann", "poc-settings", {}, 403),
        ("bob", "presence", {}, 489),
        ("bob", "poc-settings", {}, 400),
        ("bob", "poc-settings", {"body": "x", "kind": "text/plain"}, 415),
        ("bob", "poc-settings", {"body": "<a", "kind": "application/poc-settings+xml"}, 400),
    ],
)
async def test_bad_publications(name, event, content, code):
    async with closed_server(), Handset("bob") as bob:
        assert (await bob.request("PUBLISH", name, f"Event: {event}", **content)).code == code


async def test_barring_holds_only_for_the_device_that_asked_for_it():
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob", do_not_disturb=True),
        Handset("bob", "a") as quiet,
        Handset("bob") as desk,
        Handset("ann") as ann,
    ):
        await quiet.register(), await desk.register()
        await quiet.publish(sessions=True, entity="urn:uuid:A")
        assert (await ann.call("bob")).code == 200
        assert desk.got("INVITE") and not quiet.got("INVITE")


async def test_an_alert_names_its_true_sender_and_can_be_barred():
    async with closed_server(), Handset("bob") as bob, Handset("ann") as ann:

        async def alert(*headers, name="bob", body="Call me", kind="text/plain"):
            return (await ann.request("MESSAGE", name, *headers, body=body, kind=kind)).code

        assert await alert() == 480
        await bob.register(), await bob.publish(sessions=True)
        assert await alert("P-Asserted-Identity: <sip:boss@example.org>") == 200
        assert await alert("Privacy: id") == 200
        named, private = bob.got("MESSAGE")
        assert named["P-Asserted-Identity"] == '"Ann" <sip:ann@example.org>'
        assert named.body == "Call me" and "+g.poc.talkburst" in named["Accept-Contact"]
        assert "ann" not in str(private.headers).lower()
        assert await alert(name="nobody") == 404
        assert (await alert(kind="text/html"), await alert(body="x" * 5000)) == (415, 413)
        await bob.publish(alerts=True)
        assert await alert() == 480 and len(bob.got("MESSAGE")) == 2


@pytest.mark.parametrize(
    ("target", "options"), [("ops@", {"register": False}), ("", {"standby": True}), ("", {})]
)
async def test_an_alert_finds_every_kind_of_session_once(target, options):
    async with (
        closed_server(),
        log_in(f"sip:{target}{HOST}", "bob", **options) as bob,
        log_in(f"sip:{HOST}", "ann") as ann,
    ):
        await ann.alert("bob", text="Gate")
        alerted = await next_event(bob, events.Alerted)
        assert (alerted.talker.name, alerted.text) == ("Ann", "Gate")
        with pytest.raises(TimeoutError):
            await next_event(bob, events.Alerted, timeout=5)


async def test_alerts_to_a_dead_device_are_bounded_and_answered():
    async with sip.serve(tcp=False), Handset("ann") as ann:
        async with Handset("bob") as bob:
            await bob.register()
        responses = await asyncio.gather(*(ann.request("MESSAGE", "bob") for _ in range(20)))
        assert sorted(response.code for response in responses) == [480] * 16 + [503] * 4


@pytest.mark.parametrize(("flow", "together"), [("", False), ("", True), (";reg-id=1", True)])
async def test_a_phone_that_has_moved_takes_back_only_its_old_address(flow, together):
    async with closed_server(), Handset("bob", "1") as old, Handset("bob", "1") as new:
        await old.register(old.contact + flow)
        changes = [new.contact + flow, f"{old.contact}{flow};expires=0"]
        for headers in [changes] if together else zip(changes):
            response = await new.register(*headers)
        assert new.address in response["Contact"] and len(response.all("Contact")) == 1


async def test_headers_in_a_contact_stay_out_of_the_first_line():
    async with closed_server(), Handset("bob") as bob, Handset("ann") as ann:
        await bob.register(f"Contact: <sip:bob@{bob.address};ob?Subject=x>")
        await ann.call("bob")
        assert bob.got("INVITE")[0].uri == f"sip:bob@{bob.address};ob"


@pytest.mark.parametrize("away", [0, 2, 8, 30])
async def test_a_waiting_client_is_told_of_a_restart_and_can_soon_be_called(away):
    async with contextlib.AsyncExitStack() as clients:
        async with closed_server():
            bob = await clients.enter_async_context(log_in(f"sip:{HOST}", "bob"))
        await asyncio.sleep(away)
        assert away < 30 or bob.state is State.RECONNECTING
        async with closed_server():
            await asyncio.sleep(5)
            async with log_in(f"sip:bob@{HOST}", "ann"):
                assert bob.call
            await clients.aclose()


@pytest.mark.parametrize(
    ("host", "is_followed"), [("127.0.0.1", True), ("127.0.0.2", True), ("127.0.0.3", False)]
)
async def test_a_route_is_followed_only_to_the_senders_machine_or_our_own_proxy(host, is_followed):
    directory = replace(DIRECTORY, proxies=["127.0.0.2"])
    async with (
        sip.serve(tcp=False, directory=directory) as server,
        Handset("bob") as bob,
        Handset("edge", host=host) as edge,
        Handset("ann") as ann,
    ):
        await bob.register(f"Path: <sip:{edge.address};lr>")
        await bob.call("ops", f"Record-Route: <sip:{edge.address}>")
        assert (await ann.request("MESSAGE", "bob")).code == 200
        server.kick("bob")
        next_hop = edge if is_followed else bob
        assert (await next_hop.wait("BYE")).uri == f"sip:{edge.address}"
        assert next_hop.got("MESSAGE") and bool(edge.seen) == is_followed
