"""Addresses change, NATs forget, servers restart: a session works again, or says why not."""

import asyncio
import contextlib
import math

import pytest

import pocclient
from pocclient import CallRejected, NetworkError, State, events
from pocclient.errors import UntrustedServer
from pocclient.rtp import packets
from pocclient.server import Policy
from pocclient.session.supervisor import is_retryable
from tests.support.sessions import next_event, now
from tests.support.sound import loud_seconds, tone
from tests.support.travel import BASE, GROUPS, NAME, Base, travelling

every_group = pytest.mark.parametrize("target", GROUPS.values(), ids=GROUPS)
WAITING = [f"sip:{NAME}", f"sip:{NAME};transport=tcp"]
UPHEAVAL = (events.Reconnecting, events.MemberLeft, events.Revoked, events.Cancelled)


@contextlib.asynccontextmanager
async def on_the_road(net, target, **options):
    """Yield the base, ann's phone behind its NAT, ann, and bob, who stays put."""
    phone, desk = net.host("10.0.0.2", nat="203.0.113.1"), net.host("192.0.2.9")
    options = {"codec": "pcmu"} | options
    async with (
        Base(net, target) as base,
        travelling(desk, target, "bob", **options) as bob,
        travelling(phone, target, "ann", **options) as ann,
    ):
        yield base, phone, ann, bob


async def all_events(session):
    found = []
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(0.001):
            async for event in session.events():
                found.append(event)
    return found


async def upheavals(*sessions):
    return [e for each in sessions for e in await all_events(each) if isinstance(e, UPHEAVAL)]


async def both_ways(ann, bob):
    for talker, listener in ((ann, bob), (bob, ann)):
        bursts = listener.bursts()
        await talker.say(tone(0.2, rate=8000))
        async with asyncio.timeout(1):
            async for burst in bursts:
                if not burst.late and burst.started.timestamp() % 1e8 > now() - 1:
                    break
        assert loud_seconds(await burst.audio()) == pytest.approx(0.2, abs=0.011)


def change(phone, how):
    return phone.rebind() if how == "rebinding" else phone.move("10.9.0.2", nat="203.0.113.2")


@every_group
@pytest.mark.parametrize("how", ["rebinding", "new address"])
@pytest.mark.parametrize("who", ["talker", "listener"])
async def test_a_move_in_mid_burst_loses_nothing_and_nobody_notices(net, target, how, who):
    async with on_the_road(net, target) as (_, phone, ann, bob):
        talker, listener = (ann, bob) if who == "talker" else (bob, ann)
        asyncio.get_running_loop().call_later(1.01, change, phone, how)
        await talker.say(tone(4, rate=8000))
        burst = await anext(listener.bursts())
        assert loud_seconds(await burst.audio()) == pytest.approx(4, abs=0.011)
        await asyncio.sleep(60)
        assert await upheavals(ann, bob) == []
        await both_ways(ann, bob)


@every_group
async def test_without_repair_a_rebinding_costs_a_talker_nothing_and_a_listener_little(net, target):
    async with on_the_road(net, target, repair=False) as (_, phone, ann, bob):
        for talker, listener, most_lost in ((ann, bob, 0), (bob, ann, 30)):
            asyncio.get_running_loop().call_later(1.01, phone.rebind)
            await talker.say(tone(3, rate=8000))
            burst = await anext(listener.bursts())
            await burst.ended()
            assert 150 - most_lost <= burst.packets <= 150


@every_group
@pytest.mark.parametrize("how", ["rebinding", "new address"])
async def test_a_move_keeps_the_place_in_the_queue(net, target, how):
    async with (
        on_the_road(net, target) as (_, phone, ann, bob),
        travelling(net.host("192.0.2.10"), target, "cy") as cy,
    ):
        saying = asyncio.create_task(bob.say(tone(5, rate=8000)))
        for session in (ann, cy):
            await asyncio.sleep(0.3)
            session.press()
        change(phone, how)
        await saying
        await next_event(ann, events.Granted, timeout=1)
        assert cy.state is State.QUEUED


@every_group
async def test_a_short_gap_between_two_networks_keeps_the_floor(net, target):
    async with on_the_road(net, target) as (_, phone, ann, bob):
        asyncio.get_running_loop().call_later(1, phone.move)
        asyncio.get_running_loop().call_later(3, change, phone, "new address")
        await ann.say(tone(6, rate=8000))
        assert (await (await anext(bob.bursts())).audio()).duration == pytest.approx(6, abs=0.03)
        assert await upheavals(ann, bob) == []


@every_group
@pytest.mark.parametrize("away", [7, 16, 50, 200])
@pytest.mark.parametrize("cause", ["no interface", "suspend", "dead link"])
async def test_back_soon_after_the_network_is(net, target, cause, away):
    async with on_the_road(net, target) as (_, phone, ann, bob):
        me = ann.me
        if cause == "suspend":
            phone.suspend(away)
        else:
            phone.move() if cause == "no interface" else net.partition(phone)
        await asyncio.sleep(away)
        if cause != "suspend" and away > 12:
            assert (ann.state, ann.members, ann.talker) == (State.RECONNECTING, [], None)
        net.heal()
        if cause == "no interface":
            change(phone, "new address")
        await asyncio.sleep(2.2 if cause != "dead link" or away < 60 else 5)
        assert ann.me == me
        await both_ways(ann, bob)


@every_group
@pytest.mark.parametrize("how", ["stopped", "killed"])
@pytest.mark.parametrize("away", [15, 100])
async def test_a_server_is_followed_to_the_new_address_of_its_name(net, target, how, away):
    async with on_the_road(net, target) as (base, _, ann, bob):
        await (base.stop() if how == "stopped" else base.kill())
        await asyncio.sleep(away)
        await base.start("198.51.100.2")
        async with asyncio.timeout(5):
            await ann.wait_connected()
            await bob.wait_connected()
        await both_ways(ann, bob)


@every_group
async def test_a_crashed_server_is_noticed_by_its_closed_port_before_the_time_out(net, target):
    async with on_the_road(net, target) as (base, _, ann, _):
        await base.kill()
        base.host.move(BASE)
        await next_event(ann, events.Reconnecting, timeout=6.5)


@every_group
async def test_every_address_of_a_name_is_tried(net, target):
    async with Base(net, target):
        net.host("198.51.100.7").move()
        net.names[NAME] = ["2001:db8::1", "198.51.100.7", BASE]
        async with travelling(net.host("192.0.2.9"), target, "ann") as ann:
            assert ann.state is State.NO_PERMISSION


@every_group
async def test_a_name_server_that_is_slow_or_gone_does_not_keep_us_away(net, target, monkeypatch):
    loop = asyncio.get_running_loop()
    look_up = loop.getaddrinfo

    async def never(host, *arguments, **options):
        if host == NAME:
            await asyncio.Event().wait()
        return await look_up(host, *arguments, **options)

    async with on_the_road(net, target) as (base, _, ann, _):
        monkeypatch.setattr(loop, "getaddrinfo", never)
        await base.stop()
        await asyncio.sleep(20)
        await base.start()
        await asyncio.wait_for(ann.wait_connected(), 5)


@every_group
async def test_a_server_answers_from_the_address_that_was_asked(net, target):
    async with contextlib.aclosing(contextlib.AsyncExitStack()) as stack:
        base = Base(net, target)
        stack.push_async_callback(base.stop)
        await base.start(listen="0.0.0.0")
        base.host.move(BASE, "198.51.100.2")
        phone = net.host("10.0.0.2", nat="203.0.113.1")
        async with (
            travelling(net.host("192.0.2.9"), target, "bob") as bob,
            travelling(phone, target.replace(NAME, "198.51.100.2"), "ann") as ann,
        ):
            await both_ways(ann, bob)


@pytest.mark.parametrize("target", WAITING)
async def test_a_call_between_users_goes_with_a_move(net, target):
    async with on_the_road(net, target) as (_, phone, ann, bob):
        await bob.dial("ann")
        change(phone, "new address")
        await asyncio.sleep(3)
        await both_ways(ann, bob)
        assert await upheavals(ann, bob) == []
        await bob.hang_up()
        await next_event(ann, events.Disconnected, timeout=1)


@pytest.mark.parametrize("target", WAITING)
@pytest.mark.parametrize("standby", [False, True])
@pytest.mark.parametrize("cause", ["new address", "suspend"])
async def test_who_waits_for_calls_can_be_called_within_3_s(net, target, standby, cause):
    async with on_the_road(net, target, standby=standby) as (_, phone, ann, bob):
        if cause == "suspend":
            phone.suspend(300)
            await asyncio.sleep(300)
        else:
            change(phone, cause)
        await asyncio.sleep(3)
        await asyncio.wait_for(bob.dial("ann"), 1)
        await both_ways(ann, bob)


@pytest.mark.parametrize("target", WAITING)
async def test_a_callee_behind_nat_hears_the_first_word(net, target):
    async with on_the_road(net, target, repair=False) as (_, _, ann, bob):
        await bob.dial("ann")
        await bob.say(tone(0.1, rate=8000))
        await asyncio.sleep(0.1)
        assert ann.stats.packets_received == bob.stats.packets_sent


async def test_a_call_between_users_that_is_lost_says_so_and_rings_nobody_again(net):
    phone = net.host("10.0.0.2")
    async with (
        Base(net, WAITING[0]),
        travelling(net.host("192.0.2.9"), WAITING[0], "bob") as bob,
        travelling(phone, f"sip:bob@{NAME}", "ann") as ann,
    ):
        net.partition(phone)
        await asyncio.sleep(25)
        net.heal()
        closed = await next_event(ann, events.Closed, timeout=5)
        assert isinstance(closed.error, NetworkError) and "call was lost" in str(closed.error)
        await asyncio.sleep(10)
        assert sum(isinstance(e, events.Connected) for e in await all_events(bob)) == 1


@every_group
async def test_a_blocked_loop_is_not_taken_for_a_silent_server(net, target):
    async with on_the_road(net, target, repair=False) as (_, phone, ann, bob):
        for idle in (0, 3.3):
            await asyncio.sleep(idle)
            asyncio.get_running_loop().call_later(0.5, phone.stall, 10)
            await bob.say(tone(8, rate=8000))
            burst = await anext(ann.bursts())
            assert (await burst.audio()).duration == pytest.approx(8, abs=0.03) and not burst.loss
            await asyncio.sleep(5)
            phone.stall(10)
            await asyncio.sleep(11)
        assert await upheavals(ann, bob) == []


@every_group
async def test_reconnecting_never_says_goodbye_or_keys_the_microphone(net, target):
    async with on_the_road(net, target) as (_, phone, ann, bob):
        await ann.press()
        net.partition(phone)
        sent = []
        net.intercept = lambda d: sent.append(d.data) if d.source[0] == "203.0.113.1" else None
        await next_event(ann, events.Reconnecting)
        lost_at = len(sent)
        net.heal()
        for _ in range(500):
            await asyncio.sleep(0.02)
            ann.feed(tone(0.02, rate=8000))
        assert ann.state is State.NO_PERMISSION and bob.talker is None
        media = [packets.parse(data) for data in sent if data[0] & 0xC0 == 0x80]
        assert not any(each.left for each in media if isinstance(each, packets.Control))
        assert not any(data[0] == 0x80 and not packets.is_rtcp(data) for data in sent[lost_at:])


@pytest.mark.parametrize("target", [*list(GROUPS.values())[1:], *WAITING])
async def test_a_removed_user_gets_the_cause_after_all_that_came_before(net, target):
    async with on_the_road(net, target) as (base, _, ann, bob):
        if target in WAITING:
            await bob.dial("ann")
        await bob.say(tone(0.2))
        await asyncio.sleep(1)
        await base.stop()
        base.users.remove("ann")
        await base.start()
        await asyncio.sleep(60)
        assert ann.state is State.CLOSED and bob.state is not State.RECONNECTING
        for items in (ann.bursts(), ann.events()):
            had = []
            with pytest.raises(pocclient.AuthenticationError) as raised:
                async for item in items:
                    had.append(item)
            assert had
        assert had[-1] == events.Closed(raised.value)
        with pytest.raises(pocclient.AuthenticationError):
            await ann.wait_connected()


async def test_joined_means_that_media_works(net):
    net.intercept = lambda d: math.inf if d.data[0] & 0xC0 == 0x80 else 0
    async with Base(net, GROUPS["udp"]):
        with pytest.raises(NetworkError, match="no media"):
            async with travelling(net.host("192.0.2.9"), GROUPS["udp"], "ann"):
                pass


async def test_a_server_that_answers_503_is_tried_again(net):
    async with on_the_road(net, GROUPS["udp"]) as (base, _, ann, bob):
        await base.stop()
        await base.start(policy=Policy(max_members=1))
        await asyncio.sleep(20)
        first, second = sorted((ann, bob), key=lambda each: each.state is State.RECONNECTING)
        assert second.state is State.RECONNECTING
        await first.close()
        await asyncio.wait_for(second.wait_connected(), 5)


@pytest.mark.parametrize(
    ("error", "at_first", "later"),
    [
        (NetworkError(), True, True),
        (CallRejected("", 480), False, True),
        (CallRejected("", 403), False, False),
        (UntrustedServer(), False, False),
        (pocclient.AuthenticationError(), False, False),
        (pocclient.NegotiationError(), False, False),
    ],
)
def test_what_is_worth_another_try(error, at_first, later):
    assert is_retryable(error, rejoining=False) == at_first
    assert is_retryable(error, rejoining=True) == later


@pytest.mark.parametrize("target", [*GROUPS.values(), WAITING[0]])
async def test_waiting_for_a_network_a_name_and_a_server(net, target):
    box, base = net.host(), Base(net, target)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(base.stop)
        joining = asyncio.create_task(
            stack.enter_async_context(travelling(box, target, "ann", wait=True))
        )
        await asyncio.sleep(40)
        box.move("192.0.2.9")
        await asyncio.sleep(40)
        await base.start()
        ann = await asyncio.wait_for(joining, 5)
        assert await upheavals(ann) == []


@every_group
async def test_waiting_has_a_limit_and_names_the_last_cause(net, target):
    with pytest.raises(NetworkError, match="unknown"):
        await pocclient.connect(target, wait=7.5)
    assert now() == pytest.approx(7.5)


async def test_waiting_does_not_hide_a_wrong_password(net):
    async with Base(net, GROUPS["udp"]):
        with pytest.raises(pocclient.AuthenticationError):
            await pocclient.connect(GROUPS["udp"], user="ann", password="wrong", wait=True)


@pytest.mark.parametrize("wait", [-1, "5", math.nan])
def test_a_bad_wait(wait):
    with pytest.raises(pocclient.InvalidArgument, match="wait"):
        pocclient.connect(NAME, wait=wait)


@every_group
async def test_close_does_what_the_end_of_the_block_does_and_may_be_repeated(net, target):
    async with on_the_road(net, target) as (_, phone, ann, bob):
        await ann.press()
        await asyncio.gather(ann.close(), asyncio.create_task(ann.close()))
        assert not phone._bound
        await next_event(bob, events.MemberLeft, timeout=0.1)
        assert bob.talker is None
        assert [event async for event in ann.events()][-1] == events.Closed(None)


async def test_me_is_who_the_others_see(net):
    async with on_the_road(net, f"sip:ops@{BASE}") as (_, _, ann, bob):
        await asyncio.sleep(1)
        assert bob.members == [ann.me] and (ann.me.uri, ann.me.name) == (f"sip:ann@{NAME}", "Ann")


async def test_a_group_session_leaves_the_registration_for_calls_alone(net):
    async with (
        on_the_road(net, WAITING[0]) as (_, phone, ann, bob),
        contextlib.AsyncExitStack() as s,
    ):
        for _ in range(12):
            await s.enter_async_context(travelling(phone, GROUPS["udp"], "ann"))
        await asyncio.sleep(70)
        await asyncio.wait_for(bob.dial("ann"), 1)
        assert ann.call is not None


async def test_an_idle_audio_port_stays_open_through_a_nat(net):
    phone = net.host("10.0.0.2", nat="203.0.113.1")
    async with (
        pocclient.server.serve(BASE, control_port=5005) as server,
        travelling(net.host("192.0.2.9"), server.address, "bob", control_port=5005) as bob,
        travelling(phone, server.address, "ann", control_port=5005, repair=False) as ann,
    ):
        await asyncio.sleep(100)
        await both_ways(bob, ann)
        assert server.dropped == 0
