"""Every (state, input) pair, against expectations written apart from the table."""

import itertools

import pytest

from pocclient import Timers, events, tbcp
from pocclient.floor.machine import FloorMachine
from pocclient.floor.table import ASKING, FREE, IN_QUEUE, OFFERED, RELEASING, STATES, TALKING, Input
from pocclient.model import NEVER, FloorTerms
from pocclient.tbcp import DenyReason, Priority, RevokeReason

GRANTED = tbcp.Granted(2, 30)
TAKEN = tbcp.Taken(2, 3, "other")
QUEUED = tbcp.QueueStatus(2, Priority.NORMAL, 1)


class Rig:
    def __init__(self, state=FREE, **options):
        self.sent, self.events, self.now = [], [], 0.0
        clock = lambda now: round(now * 1000) + 1  # noqa: E731
        terms = options.pop("terms", FloorTerms())
        self.machine = FloorMachine(
            1, self.sent.append, self.events.append, clock, terms, Timers(), **options
        )
        if state in (ASKING, IN_QUEUE, TALKING, RELEASING):
            self.press()
        if state is IN_QUEUE:
            self.receive(QUEUED)
        if state in (OFFERED, TALKING, RELEASING):
            self.receive(GRANTED)
        if state is RELEASING:
            self.machine.release(0)
        assert self.machine.state is state
        self.sent.clear()
        self.events.clear()

    def press(self, priority=Priority.NORMAL):
        self.machine.press(priority, self.now)

    def receive(self, message):
        self.machine.receive(message, self.now)

    def run_until(self, end):
        """Return the times at which something was sent."""
        times = []
        while self.machine.deadline <= end:
            self.now, count = self.machine.deadline, len(self.sent)
            self.machine.handle_timer(self.now)
            times += [self.now] * (len(self.sent) - count)
        self.now = end
        return times

    def idle_twice(self, apart=1):
        self.receive(tbcp.Idle(2))
        self.now += apart
        self.receive(tbcp.Idle(2))

    def apply(self, cause):
        machine, tick = self.machine, self.machine._tick_at
        if cause is Input.BARRED_PRESS:
            machine.barred_until = 9
        if cause is Input.TAKEN_NO_QUEUE:
            machine.terms = FloorTerms(queuing=False)
        {
            Input.PRESS: lambda: self.press(Priority.HIGH),
            Input.BARRED_PRESS: lambda: self.press(Priority.HIGH),
            Input.RELEASE: lambda: machine.release(0),
            Input.GRANTED: lambda: self.receive(GRANTED),
            Input.DENY: lambda: self.receive(tbcp.Deny(2, DenyReason.OTHER)),
            Input.TAKEN: lambda: self.receive(TAKEN),
            Input.TAKEN_NO_QUEUE: lambda: self.receive(TAKEN),
            Input.IDLE: lambda: self.receive(tbcp.Idle(2)),
            Input.REPEATED_IDLE: lambda: self.idle_twice(),
            Input.AUDIO: lambda: machine.hear_other(0),
            Input.REVOKE: lambda: self.receive(tbcp.Revoke(2, RevokeReason.PREEMPTED)),
            Input.REVOKE_AND_WAIT: lambda: self.receive(tbcp.Revoke(2, RevokeReason.TOO_LONG, 5)),
            Input.QUEUED: lambda: self.receive(tbcp.QueueStatus(2, Priority.NORMAL, 0)),
            Input.NOT_QUEUED: lambda: self.receive(tbcp.QueueStatus(2, Priority.NONE, 0)),
            Input.TICK: lambda: machine.handle_timer(0 if tick == NEVER else tick),
            Input.EXPIRED: lambda: machine.handle_timer(100),
            Input.RESET: lambda: machine.reset(0),
        }[cause]()


# "inputs": (next state, message sent, event). Any other pair must do nothing at all.
EXPECTED = {
    FREE: {
        "PRESS": (ASKING, "Request", "Requested"),
        "BARRED_PRESS": (FREE, "", "Denied"),
        "GRANTED": (OFFERED, "", "Offered"),
        "REVOKE REVOKE_AND_WAIT": (FREE, "Release", ""),
    },
    ASKING: {
        "GRANTED": (TALKING, "", "Granted"),
        "DENY TAKEN_NO_QUEUE": (FREE, "", "Denied"),
        "QUEUED": (IN_QUEUE, "", "Queued"),
        "REVOKE": (ASKING, "Release Request", ""),
        "TICK": (ASKING, "Request", ""),
        "EXPIRED RESET": (FREE, "", "Cancelled"),
        "RELEASE": (RELEASING, "Release", "Cancelled"),
        "REVOKE_AND_WAIT": (RELEASING, "Release", "Denied"),
    },
    IN_QUEUE: {
        "GRANTED": (TALKING, "", "Granted"),
        "QUEUED": (IN_QUEUE, "", "Queued"),
        "PRESS": (IN_QUEUE, "Request", ""),
        "TICK": (IN_QUEUE, "QueueStatusRequest", ""),
        "DENY": (FREE, "", "Denied"),
        "REVOKE": (IN_QUEUE, "Release Request", ""),
        "NOT_QUEUED IDLE REPEATED_IDLE RESET": (FREE, "", "Cancelled"),
        "RELEASE EXPIRED": (RELEASING, "Release", "Cancelled"),
        "REVOKE_AND_WAIT": (RELEASING, "Release", "Denied"),
    },
    OFFERED: {
        "PRESS BARRED_PRESS": (TALKING, "", "Granted"),
        "RELEASE EXPIRED REVOKE REVOKE_AND_WAIT": (RELEASING, "Release", "OfferEnded"),
        "TAKEN TAKEN_NO_QUEUE IDLE REPEATED_IDLE RESET": (FREE, "", "OfferEnded"),
    },
    TALKING: {
        "TICK": (TALKING, "", "TimeAlmostUp"),
        "RELEASE": (RELEASING, "Release", "Released"),
        "REVOKE REVOKE_AND_WAIT TAKEN TAKEN_NO_QUEUE EXPIRED": (RELEASING, "Release", "Revoked"),
        "REPEATED_IDLE": (RELEASING, "Release", "Revoked"),
        "RESET": (FREE, "", "Revoked"),
    },
    RELEASING: {
        "TICK": (RELEASING, "Release", ""),
        "BARRED_PRESS": (RELEASING, "", "Denied"),
        "IDLE REPEATED_IDLE AUDIO TAKEN TAKEN_NO_QUEUE EXPIRED RESET": (FREE, "", ""),
    },
}


def names(things):
    return " ".join(type(thing).__name__ for thing in things)


@pytest.mark.parametrize(("state", "cause"), list(itertools.product(STATES, Input)))
def test_every_pair(state, cause):
    listed = [then for when, then in EXPECTED[state].items() if cause.name in when.split()]
    rig = Rig(state)
    rig.apply(cause)
    actual = (rig.machine.state, names(rig.sent), names(rig.events))
    assert actual == (listed[0] if listed else (state, "", ""))


def test_idles_that_come_together_are_reordering():
    rig = Rig(TALKING)
    rig.idle_twice(apart=0.1)
    assert rig.machine.state is TALKING


def test_a_revoke_without_the_floor_is_answered_and_the_request_made_anew():
    rig = Rig(ASKING)
    rig.now = 1
    rig.receive(tbcp.Revoke(2, RevokeReason.NO_PERMISSION))
    assert rig.sent == [tbcp.Release(1, None), tbcp.Request(1, None, 1001)]


def test_t11_repeats_with_the_first_timestamp_and_gives_up():
    rig = Rig()
    rig.press(Priority.HIGH)
    assert rig.run_until(10) == [0.25 + 0.5 * n for n in range(10)]
    assert set(rig.sent) == {tbcp.Request(1, Priority.HIGH, 1)}
    assert rig.events[-1] == events.Cancelled(events.CancelCause.TIMED_OUT)


def test_t10_repeats_the_same_release_and_gives_up():
    rig = Rig(TALKING)
    rig.machine.last_sequence = 77
    rig.machine.release(0)
    assert len(rig.run_until(10)) == 10
    assert set(rig.sent) == {tbcp.Release(1, 77)}
    assert rig.machine.state is FREE


def test_a_cancel_after_an_earlier_burst_sets_the_ignore_bit():
    rig = Rig(RELEASING)
    rig.machine.last_sequence = 77
    rig.receive(tbcp.Idle(2))
    rig.press()
    rig.machine.release(0)
    assert rig.sent[-1] == tbcp.Release(1, None)


def test_t12_is_not_extended_by_a_repeat():
    rig = Rig(TALKING)
    revoke = tbcp.Revoke(2, RevokeReason.TOO_LONG, 6)
    rig.receive(revoke)
    rig.now = 2
    rig.receive(revoke)
    rig.receive(tbcp.Idle(2))
    rig.press()
    assert rig.events[-1] == events.Denied(DenyReason.RETRY_AFTER, retry_after=4)
    rig.now = 6
    rig.press()
    assert names(rig.sent) == "Release Request"


def test_three_unanswered_polls_end_the_wait():
    rig = Rig(IN_QUEUE)
    assert rig.run_until(8) == [2, 4, 6, 8]
    assert names(rig.sent) == "QueueStatusRequest " * 3 + "Release"


def test_going_back_to_normal_priority_says_so_until_answered():
    rig = Rig()
    rig.press(Priority.HIGH)
    rig.receive(QUEUED)
    rig.press(Priority.NORMAL)
    rig.run_until(2)
    assert rig.sent[1:] == [tbcp.Request(1, Priority.NORMAL, 1)] * 2


def test_a_press_during_release_is_remembered_unless_let_go():
    kept, dropped = Rig(RELEASING), Rig(RELEASING)
    kept.press()
    dropped.press()
    dropped.machine.release(0)
    for rig in (kept, dropped):
        assert not rig.sent
        rig.receive(tbcp.Idle(2))
    assert (names(kept.sent), names(dropped.sent)) == ("Request", "")
    assert names(dropped.events) == "Cancelled"


def test_a_withheld_position_is_none():
    rig = Rig(ASKING)
    rig.receive(tbcp.QueueStatus(2, Priority.HIGH, tbcp.WITHHELD))
    assert rig.events == [events.Queued(None, Priority.HIGH)]


@pytest.mark.parametrize(
    ("fields", "own", "limit", "alert", "cut"),
    [
        ({"stop_talking": 30, "alert_margin": 8}, None, 30, 22, 32),
        ({"stop_talking": 30, "alert_margin": tbcp.WITHHELD}, None, 30, 25, 32),
        ({"stop_talking": 30}, 8, 8, 6, 8),
        ({"stop_talking": tbcp.UNLIMITED}, None, None, NEVER, NEVER),
        ({"stop_talking": 0, "participants": 0}, None, None, NEVER, NEVER),
    ],
)
def test_talk_time(fields, own, limit, alert, cut):
    rig = Rig(ASKING, talk_limit=own)
    rig.receive(tbcp.Granted(2, **fields))
    assert rig.events == [events.Granted(limit, None)]
    assert rig.machine.deadline == alert
    if limit:
        assert rig.run_until(cut) == [cut]
        assert rig.events[1:] == [
            events.TimeAlmostUp(limit - alert),
            events.Revoked(RevokeReason.TOO_LONG),
        ]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        (FloorTerms(queuing=False, timestamps=False), [tbcp.Request(1)]),
        (FloorTerms(max_priority=Priority.HIGH), [tbcp.Request(1, Priority.HIGH, 1)]),
        (FloorTerms(max_priority=Priority.NONE), []),
    ],
)
def test_only_what_was_agreed_is_sent(terms, expected):
    rig = Rig(terms=terms)
    rig.press(Priority.PREEMPTIVE)
    assert rig.sent == expected
