"""Guessing is slowed, and no stranger can lock a member out."""

import pytest

from pocclient.sip.server import throttle
from pocclient.sip.server.throttle import Throttle

STRANGER, HOME = "198.51.100.1", "192.0.2.1"


def guess_for(seconds, gate, source=lambda n: (STRANGER, n), user=lambda n: "ann"):
    """Try a hundred times a second without waiting. Return how many were checked in the time."""
    checked = 0
    for number in range(seconds * 100):
        now = number / 100
        wait = gate.wait(source(number), user(number), now)
        if wait is not None and now + wait < seconds:
            gate.failed(source(number), user(number), now)
            checked += 1
    return checked


@pytest.mark.parametrize("source", [lambda n: (STRANGER, n), lambda n: (f"2001:db8::{n:x}", 1)])
def test_one_address_gets_a_guess_every_four_seconds(source):
    assert 15 <= guess_for(60, Throttle(), source) <= 22


def test_a_few_slips_cost_nothing():
    gate = Throttle()
    for _ in range(3):
        assert gate.wait((HOME, 1), "ann", 0) == 0
        gate.failed((HOME, 1), "ann", 0)
    assert gate.wait((HOME, 1), "ann", 0) == 0.25
    assert gate.wait((HOME, 1), "ann", 601) == 0


@pytest.mark.parametrize(
    "attack",
    [{"source": lambda n: (f"198.51.100.{n % 50}", 1)}, {"user": lambda n: f"user{n % 50}"}],
    ids=["many addresses at one user", "one address at many users"],
)
def test_spreading_the_guesses_earns_no_free_ones(attack):
    assert guess_for(3, Throttle(), **attack) < 60


def test_a_member_elsewhere_or_of_another_name_is_never_held_up():
    gate = Throttle()
    guess_for(30, gate, lambda n: (f"198.51.100.{n % 200}", 1))
    assert gate.wait((HOME, 1), "ann", 30) == 0
    assert gate.wait((STRANGER, 2), "bob", 30) == 0


def test_a_member_at_the_guesser_s_own_address_gets_in():
    gate = Throttle()
    gate.succeeded((STRANGER, 99_999), "ann")
    now = 0
    for port in range(50):
        now += gate.wait((STRANGER, port), "ann", now)
        gate.failed((STRANGER, port), "ann", now)
    assert gate.wait((STRANGER, 99_999), "ann", now) == 0
    assert gate.wait((STRANGER, 50), "ann", now) == 4


def test_its_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(throttle, "MAX_RECORDS", 20)
    gate = Throttle()
    guess_for(2, gate, user=lambda n: f"user{n}")
    assert len(gate._records) == 20
