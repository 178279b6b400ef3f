"""Who is in the group, by subscription."""

import asyncio
import contextlib
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from pocclient import sip
from pocclient.sip.server import conferences
from tests.support.handset import Handset
from tests.support.sessions import now
from tests.support.sip import DIRECTORY, HOST, MEMBER, closed_server, log_in

pytestmark = pytest.mark.usefixtures("switchboards")
EVENT = "Event: conference"


def told(notify):
    """The document's version and state, and each user's status."""
    root = ElementTree.fromstring(notify.body)
    assert root.tag == "{urn:ietf:params:xml:ns:conference-info}conference-info"
    users = root.iterfind("{*}users/{*}user")
    statuses = {u.get("entity"): u.findtext(".//{*}status") or u.get("state") for u in users}
    return root.get("version"), root.get("state"), statuses


async def test_a_subscriber_is_told_of_each_change_and_of_no_private_name():
    ann_uri, bob_uri = "sip:ann@example.org", "sip:bob@example.org"
    async with closed_server(), log_in(f"sip:ops@{HOST}", "ann"), Handset("bob") as bob:
        await bob.request("SUBSCRIBE", "ops", EVENT, "Expires: 60")
        assert told(await bob.wait("NOTIFY")) == ("1", "full", {ann_uri: "connected"})
        call = await bob.call("ops")
        assert told(await bob.wait("NOTIFY", 2)) == ("2", "partial", {bob_uri: "connected"})
        await bob.call("ops", within=call, audio="a=sendonly\r\n")
        assert told(await bob.wait("NOTIFY", 3))[2] == {bob_uri: "on-hold"}
        async with log_in(f"sip:ops@{HOST}", "cy", private=True):
            ((alias, _),) = told(await bob.wait("NOTIFY", 4))[2].items()
        assert told(await bob.wait("NOTIFY", 5))[2] == {alias: "deleted"}
        assert (await bob.wait("NOTIFY", 6))["Subscription-State"] == "terminated;reason=timeout"
        everything = "".join(notify.body for notify in bob.got("NOTIFY")).lower()
        assert "anonymous" in alias and "cy" not in everything and "127.0.0.1" not in everything


@pytest.mark.parametrize(
    ("user", "name", "headers", "code"),
    [
        ("eve", "ops", [EVENT], 403),
        ("bob", "vault", [EVENT], 488),
        ("bob", "nowhere", [EVENT], 404),
        ("bob", "ops", ["Event: presence"], 489),
        ("bob", "ops", [EVENT, "Accept: text/plain"], 406),
    ],
)
async def test_who_may_subscribe(user, name, headers, code):
    async with closed_server(), Handset(user) as phone:
        assert (await phone.request("SUBSCRIBE", name, *headers)).code == code


async def test_the_list_of_a_call_is_for_those_in_it_while_they_are():
    async with (
        closed_server(),
        log_in(f"sip:{HOST}", "bob"),
        Handset("ann") as ann,
        Handset("eve") as eve,
    ):
        call = await ann.call("bob")
        name = call.contact[4:].partition("@")[0]
        assert (await eve.request("SUBSCRIBE", name, EVENT)).code == 403
        await ann.request("SUBSCRIBE", name, EVENT)
        assert len(told(await ann.wait("NOTIFY"))[2]) == 2
        await ann.request("BYE", name, within=call)
        await asyncio.sleep(2)
        assert ann.got("NOTIFY")[-1]["Subscription-State"].startswith("terminated")


async def test_a_removed_member_is_told_no_more():
    async with closed_server() as server, Handset("bob") as bob:
        await bob.request("SUBSCRIBE", "ops", EVENT)
        server.reload(replace(DIRECTORY, groups={"ops": sip.Group(members={"ann": MEMBER})}))
        async with log_in(f"sip:ops@{HOST}", "ann"):
            await asyncio.sleep(2)
        assert bob.got("NOTIFY")[-1]["Subscription-State"] == "terminated;reason=rejected"
        assert not any("ann" in notify.body for notify in bob.got("NOTIFY"))


async def test_a_group_too_large_for_a_datagram_is_listed_whole_up_to_a_limit(monkeypatch):
    async with sip.serve(tcp=False), contextlib.AsyncExitStack() as stack:
        for number in range(100):
            await (await stack.enter_async_context(Handset(f"u{number}"))).call("ops")
        async with log_in(f"sip:ops@{HOST}", "ann") as ann:
            await asyncio.sleep(1)
            assert len(ann.members) == 100
        monkeypatch.setattr(conferences, "MAX_LISTED", 99)
        async with Handset("bob") as bob:
            assert (await bob.request("SUBSCRIBE", "ops", EVENT)).code == 403


async def test_a_handset_may_subscribe_within_its_call():
    async with closed_server(), log_in(f"sip:ops@{HOST}", "ann"), Handset("bob") as bob:
        call = await bob.call("ops")
        for count in (1, 2):
            assert (await bob.request("SUBSCRIBE", "ops", EVENT, within=call)).code == 200
            notify = await bob.wait("NOTIFY", count)
            assert notify["From"] == call["To"] and "sip:ann@example.org" in told(notify)[2]
        assert (await bob.request("MESSAGE", "ops", within=call)).code == 403
        assert (await bob.request("BYE", "ops", within=call)).code == 200
        last = await bob.wait("NOTIFY", 3)
        assert (last["CSeq"], last["Subscription-State"][:10]) == ("3 NOTIFY", "terminated")


@pytest.mark.parametrize(("code", "repeats"), [(503, 2), (477, 2), (481, 0)])
async def test_a_change_that_a_troubled_proxy_refuses_is_told_again(code, repeats):
    async with closed_server(), Handset("bob") as bob:
        await bob.request("SUBSCRIBE", "ops", EVENT)
        await bob.wait("NOTIFY")
        bob.script = lambda request: now() < 3 and not request.reply(code)
        async with log_in(f"sip:ops@{HOST}", "ann"):
            await asyncio.sleep(10)
            _, _, *again = bob.got("NOTIFY")
        assert [told(each)[1:] for each in again] == [
            ("full", {"sip:ann@example.org": "connected"})
        ] * repeats


@pytest.mark.parametrize("asked", ["user", "header;id;critical", "session, ID"])
async def test_each_way_of_asking_for_privacy(asked):
    async with closed_server(), Handset("ann") as ann, Handset("bob") as bob:
        await ann.call("ops", f"Privacy: {asked}")
        await bob.request("SUBSCRIBE", "ops", EVENT)
        (alias,) = told(await bob.wait("NOTIFY"))[2]
        assert alias.endswith("@anonymous.invalid")
