"""What the direct server offers its operator: status, journal, kick and reload."""

import asyncio
import logging
import math

import pytest

from pocclient import FloorDenied, FloorRevoked, InvalidArgument, Priority, connect
from pocclient.rtp.packets import is_rtcp
from pocclient.server import JournalEntry, Policy, Rights, serve
from tests.support.sessions import heard
from tests.support.sound import loud_seconds, tone

ANN, BOB = "sip:ann@example.org", "sip:bob@example.org"


async def test_the_status_tells_who_talks_and_waits():
    async with (
        serve() as server,
        connect(server.address, user=ANN, name="Ann") as ann,
        connect(server.address, user=BOB) as bob,
    ):
        await ann.press()
        bob.press()
        await asyncio.sleep(0.1)
        [group] = server.status().groups
        assert (group.talker.name, [member.user for member in group.queue]) == ("Ann", [BOB])
        assert len({member.address for member in group.members} - {None}) == 2


async def test_the_status_measures_each_link(net):
    def lose_every_tenth_to_the_server(datagram):
        is_hit = datagram.destination[1] == 5004 and not is_rtcp(datagram.data)
        return math.inf if is_hit and int.from_bytes(datagram.data[2:4]) % 10 == 0 else None

    net.delay = 0.04
    async with (
        serve() as server,
        connect(server.address, user=ANN, repair=False) as ann,
        connect(server.address, user=BOB),
    ):
        net.intercept = lose_every_tenth_to_the_server
        await ann.say(tone(20))
        talker, listener = server.status().groups[0].members
        assert talker.loss_up == pytest.approx(0.1, abs=0.015) and talker.loss_down is None
        assert listener.loss_down == pytest.approx(0.1, abs=0.015) and listener.loss_up is None
        assert listener.round_trip == pytest.approx(0.08, abs=0.002)


async def test_each_join_turn_and_leave_is_in_the_journal(caplog):
    caplog.set_level(logging.INFO, "pocclient")
    async with (
        serve(policy=Policy(rights={BOB: Rights(private=True)})) as server,
        connect(server.address, user=BOB),
    ):
        async with connect(server.address, user=ANN, name="Ann") as ann:
            address = server.status().groups[0].members[1].address
            await ann.say(tone(0.1))
        await asyncio.sleep(0.1)
        entries = [record.entry for record in caplog.records if hasattr(record, "entry")]
    events = ("join", "turn", "turn_end", "leave")
    assert entries == [
        JournalEntry("join", "direct"),
        *(JournalEntry(event, "direct", ANN, "Ann", address) for event in events),
    ]


def test_a_name_cannot_forge_a_line():
    entry = JournalEntry("login_failed", "ops", "x\n192.0.2.9:1 \x1b[2J" * 99, None, "192.0.2.1:1")
    assert str(entry).startswith("192.0.2.1:1 [ops] x") and str(entry).isprintable()
    assert len(str(entry)) < 1000


@pytest.mark.parametrize("name", [ANN, "ann", "Ann"])
async def test_a_kicked_user_is_out_for_a_minute(name):
    async with (
        serve() as server,
        connect(server.address, user=BOB),
        connect(server.address, user=ANN, name="Ann") as ann,
    ):
        await ann.press()
        server.kick(name)
        assert server.talker is None
        await asyncio.sleep(55)
        assert [member.uri for member in server.members] == [BOB]
        with pytest.raises(InvalidArgument, match="not online"):
            server.kick(name)
        await asyncio.sleep(20)
        assert len(server.members) == 2


async def test_a_name_that_two_share_kicks_neither():
    async with (
        serve() as server,
        connect(server.address, user=ANN, name="Gate"),
        connect(server.address, user=BOB, name="Gate"),
    ):
        with pytest.raises(InvalidArgument, match="Give the URI"):
            server.kick("Gate")
        assert len(server.members) == 2


async def test_a_reload_changes_rights_at_once_and_disturbs_nobody_else():
    def muting(user):
        return Policy(rights={user: Rights(max_priority=Priority.NONE)})

    async with (
        serve() as server,
        connect(server.address, user=ANN) as ann,
        connect(server.address, user=BOB) as bob,
    ):
        later = asyncio.get_running_loop().call_later
        later(0.5, server.reload, muting(BOB))
        await ann.say(tone(1))
        assert loud_seconds(await heard(bob)) > 0.98
        with pytest.raises(FloorDenied):
            await bob.say(tone(1))
        later(0.5, server.reload, muting(ANN))
        with pytest.raises(FloorRevoked):
            await ann.say(tone(5))
        await bob.say(tone(0.1))
