import asyncio
from collections import Counter

import pytest

from pocclient.floor import table
from pocclient.floor.table import Input, Row
from pocclient.server.arbiter import Arbiter
from pocclient.session import supervisor
from pocclient.session.broadcast import Broadcast
from pocclient.session.supervisor import _Supervisor
from pocclient.session.talking import Talking
from tests.testing import journeys, scenarios


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_promises_hold_under_loss(first):
    seen = sum((scenarios.run("crowd", seed) for seed in range(first, first + 50)), Counter())
    # Otherwise the scenarios would be too tame to prove anything.
    assert {"Granted", "Denied", "Queued", "Cancelled", "Revoked", "Offered"} <= set(seen)


@pytest.mark.parametrize("first", range(0, 160, 80))
def test_sessions_come_back(first):
    seen = sum((scenarios.run("journey", seed) for seed in range(first, first + 80)), Counter())
    assert {"Reconnecting", "late", "repaired", "direct", "udp", "tcp"} <= set(seen)


RARE = {
    "a span outruns the Welcome": 373,
    "a call ends while a standby client sleeps": 1127,
    "it also wakes at another address": 18607,
    "an abandoned INVITE comes after the next": 3369,
    "the server moves just after an attempt has begun": 4101,
    "a round trip is measured across a stall": 11968,
}


@pytest.mark.parametrize("seed", RARE.values(), ids=list(RARE))
def test_rare_turns_of_events(seed):
    assert scenarios.run("journey", seed)["Granted"]


@pytest.mark.parametrize("family", scenarios.FAMILIES)
def test_a_seed_always_gives_the_same_run(family):
    assert scenarios.run(family, 3) == scenarios.run(family, 3) != scenarios.run(family, 4)


def rewire(state, cause, actions, to):
    row = Row(state, (cause,), actions, to)
    return lambda patch: patch.setitem(table.TABLE, (state, cause), row)


def replace(owner, name, function):
    return lambda patch: patch.setattr(owner, name, function)


FAULTS = {
    "the server relays anybody": (
        replace(Arbiter, "admits_audio", lambda *_: True),
        "two talkers",
    ),
    "being queued counts as a grant": (
        rewire(table.ASKING, Input.QUEUED, ("begin_talking",), table.TALKING),
        "audio without",
    ),
    "the button sticks": (
        replace(Talking, "release", lambda *_, **__: None),
        "audio without|without an outcome",
    ),
    "a refusal is not reported": (
        rewire(table.ASKING, Input.DENY, (), table.FREE),
        "outcome",
    ),
    "a cancel is reported twice": (
        rewire(table.IN_QUEUE, Input.RELEASE, ("report_cancelled",) * 2, table.FREE),
        "exactly one outcome",
    ),
    "T12 is ignored": (
        rewire(table.FREE, Input.BARRED_PRESS, ("begin_request", "request"), table.ASKING),
        "T12",
    ),
    "a lost floor is reported twice": (
        rewire(table.TALKING, Input.REVOKE, ("report_revoked",) * 2, table.FREE),
        "one end for each grant",
    ),
    "an offer never ends": (
        lambda patch: [
            patch.delitem(table.TABLE, (table.OFFERED, cause))
            for cause in Input
            if (table.OFFERED, cause) in table.TABLE and "PRESS" not in cause.name
        ],
        "no agreement",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_checks_catch_a_broken_machine(fault, monkeypatch):
    sabotage, promise = FAULTS[fault]
    sabotage(monkeypatch)
    with pytest.raises(scenarios.Broken, match=promise):
        for seed in range(100):
            scenarios.run("crowd", seed)


async def never(*_):
    await asyncio.Event().wait()


FAULTS_ON_THE_WAY = {
    "nothing brings a session back": (replace(_Supervisor, "_stay", never), "deaf|ended as"),
    "the back-off is long": (replace(supervisor, "FIRST_PAUSE", 20), "in time|deaf|ended as"),
    "a refusal is tried for ever": (
        replace(supervisor, "is_retryable", lambda *_, **__: True),
        "ended as",
    ),
    "the iterators hide the cause": (
        replace(Broadcast, "close", lambda self, _, close=Broadcast.close: close(self)),
        "hid the cause",
    ),
}


@pytest.mark.parametrize("fault", FAULTS_ON_THE_WAY)
def test_the_checks_catch_a_session_that_stays_away(fault, monkeypatch):
    sabotage, promise = FAULTS_ON_THE_WAY[fault]
    sabotage(monkeypatch)
    # Only a SIP server can refuse.
    monkeypatch.setattr(journeys, "SHARES", [kind == "udp" for kind in journeys.KINDS])
    with pytest.raises(scenarios.Broken, match=promise):
        for seed in range(200):
            scenarios.run("journey", seed)
