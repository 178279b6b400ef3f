"""Every kind of session, while addresses change, NATs forget, loops stall and servers restart.

Once the network heals, each session works again within its bound, or has said why not.
"""

import asyncio
import contextlib
from collections import Counter

import pocclient
from pocclient import State, events, sip
from pocclient.server import Policy, Rights, serve
from tests.support.sessions import now

from .watchers import OPTIONS, PTIME, Client, check, check_bursts

NAME = "radio.example.org"
STORM = 10
RETURN = 5.0
"""From the server's return, or from the time-out that showed it gone."""
SILENCE = 12.0
"""The time-out of a session that has media."""
KEEP_ALIVE = 25.0 + 2 * 10.0
"""The same for one that waits for calls: a keep-alive, and two requests unanswered."""

KINDS = {
    "direct": (NAME, {}),
    "direct standby": (f"{NAME}:5006", {"standby": True}),
    "udp": (f"sip:ops@{NAME}", {}),
    "tcp": (f"sip:ops@{NAME};transport=tcp", {}),
    "pre-established": (f"sip:ops@{NAME}", {"standby": True}),
    "on demand, udp": (f"sip:{NAME}", {}),
    "on demand, tcp": (f"sip:{NAME};transport=tcp", {}),
}
SHARES = (8, 2, 2, 2, 1, 1, 1)
"""SIP costs three times as much to run."""
CALLERS = {"direct standby": "direct", "pre-established": "udp"}


class Base:
    """The server, and what befalls it."""

    def __init__(self, net, random, kind, users):
        self.users = set(users)
        self._net, self._random, self._is_direct = net, random, kind.startswith("direct")
        self._address = "198.51.100.1"
        self._host = net.host(self._address)
        self._running = contextlib.AsyncExitStack()

    async def start(self):
        self._host.move(self._address)
        self._net.names[NAME] = [self._address]
        ip, policy = self._random.choice([self._address, "0.0.0.0"]), Policy(retry_after=1)
        if self._is_direct:
            serving = serve(ip, standby_port=5006, policy=policy)
        else:
            members = {user: Rights() for user in sorted(self.users)}
            users = {user: sip.User("secret") for user in members}
            directory = sip.Directory(
                realm=NAME, users=users, groups={"ops": sip.Group(members=members)}
            )
            serving = sip.serve(ip, directory=directory, policy=policy)
        with self._host:
            await self._running.enter_async_context(serving)

    async def stop(self):
        await self._running.aclose()

    async def restart(self):
        random = self._random
        if random.random() < 0.5:
            self._host.move()  # It dies without a word.
        await self.stop()
        await asyncio.sleep(random.choice([0.1, 2, 10, 40]) * random.random())
        if random.random() < 0.4:
            self._address = f"198.51.100.{random.randint(2, 250)}"
        if not self._is_direct and len(self.users) > 2 and random.random() < 0.6:
            self.users.remove(max(self.users))
        await self.start()


class Traveller:
    """A user, their machine, and what befalls it."""

    def __init__(self, net, random, number):
        self.name, self._random, self._number = f"u{number}", random, number
        self._places = 0
        self.host = net.host()
        self._arrive()
        self.events, self.bursts, self.errors = [], [], []

    async def join(self, kind, stack, violations):
        # Somebody must call those on standby.
        target, options = KINDS[kind if self._number else CALLERS.get(kind, kind)]
        if target.startswith("sip:"):
            options = options | {"user": self.name, "password": "secret"}
        repair = self._random.random() < 0.85
        with self.host:
            joining = pocclient.connect(target, repair=repair, **OPTIONS, **options)
            session = self.session = await stack.enter_async_context(joining)
        self.client = Client(session, violations)
        self.readers = [
            asyncio.create_task(self._read(session.events(), self._note)),
            asyncio.create_task(self._read(session.bursts(), self.bursts.append)),
        ]

    async def talk(self, dials):
        random, client = self._random, self.client
        with self.host:
            while True:
                await asyncio.sleep(random.expovariate(0.4))
                if dials and self.session.state is State.STANDBY:
                    with contextlib.suppress(pocclient.PocError):
                        await self.session.dial("ops")
                client.press(random.choice(["normal"] * 5 + ["high", "preemptive"]))
                for _ in range(random.choice([1, 3, 8, 20])):
                    await asyncio.sleep(PTIME)
                    client.speak()
                client.release()
                client.speak()

    async def mishap(self):
        random, host = self._random, self.host
        seconds = random.choice([0.5, 3, 10, 40]) * random.random()
        match random.choice(["move", "move", "rebind", "gap", "stall", "suspend"]):
            case "move":
                return self._arrive()
            case "rebind":
                return host.rebind()
            case "gap":
                host.move()
                await asyncio.sleep(seconds)
                return self._arrive(same=random.random() < 0.5)
            case "stall":
                host.stall(seconds := min(seconds, 10))
            case "suspend":
                host.suspend(seconds)
        return await asyncio.sleep(seconds)

    def _arrive(self, same=False):
        if not same:
            self._places += 1
            has_nat = self._random.random() < 0.6
            self._nat = f"203.0.{self._number}.{self._places}" if has_nat else None
        self.host.move(f"10.0.{self._number}.{self._places}", nat=self._nat)

    def _note(self, event):
        self.events.append((now(), event))
        if isinstance(event, events.Reconnecting):
            self.client.forget_server()

    async def _read(self, items, keep):
        try:
            async for item in items:
                keep(item)
        except pocclient.PocError as error:
            self.errors.append(error)

    def check_return(self, healed):
        lost_at = None
        for at, event in [*self.events, (now(), events.Joined())]:
            if isinstance(event, events.Reconnecting):
                lost_at = at
            elif isinstance(event, events.Joined | events.Closed) and lost_at is not None:
                late = at - max(healed, lost_at)
                check(late <= RETURN, f"{self.name} was not back in time, but after {late:.1f} s")
                lost_at = None

    def check_ending(self, was_removed):
        _, closed = self.events[-1]
        check(isinstance(closed, events.Closed), "no Closed at the end")
        check((closed.error is not None) == was_removed, f"{self.name} closed with {closed}")
        check(self.errors == [closed.error] * 2 * was_removed, "the iterators hid the cause")
        kinds = Counter(type(event) for _, event in self.events)
        endings = kinds[events.Released] + kinds[events.Revoked]
        check(endings == kinds[events.Granted], "not exactly one end for each grant")
        check(all(outcome.done() for _, outcome in self.client.turns), "a press without an outcome")
        check_bursts(self.bursts)
        late = sum(burst.late for burst in self.bursts)
        repaired = sum(burst.repaired for burst in self.bursts)
        named = Counter({kind.__name__: count for kind, count in kinds.items()})
        return named + Counter(late=late, repaired=repaired, removed=was_removed)


async def now_and_then(mishap, rate, random, end):
    while now() + (pause := random.expovariate(rate)) < end:
        await asyncio.sleep(pause)
        await mishap()


async def until(condition, deadline):
    while not condition() and now() < deadline:
        await asyncio.sleep(0.25)
    return condition()


async def is_heard(talker, listeners):
    await until(lambda: talker.session.talker is None, now() + 1.5)
    before = {each: len(each.bursts) for each in listeners}

    def has_reached(listener):
        new = listener.bursts[before[listener] :]
        return any(b.talker.ssrc == talker.session.me.ssrc and not b.late for b in new)

    talker.client.press()
    talker.client.speak()
    talker.client.release()
    return await until(lambda: all(map(has_reached, listeners)), now() + 1.5)


async def everybody_hears_everybody(travellers, dials):
    first, *others = travellers
    try:
        if dials:
            for each in travellers:
                await each.session.hang_up()
            await asyncio.wait_for(first.session.dial(*(each.name for each in others)), 2)
            await asyncio.sleep(0.5)
    except (pocclient.PocError, TimeoutError):
        return False
    for talker in travellers:
        if not await is_heard(talker, [each for each in travellers if each is not talker]):
            return False
    return True


async def scenario(net, random, story=None):
    violations = []
    (kind,) = random.choices(list(KINDS), SHARES)
    dials = kind.startswith("on demand")
    travellers = [Traveller(net, random, number) for number in range(random.choice([2, 2, 3]))]
    if story is not None:
        story += [kind, *travellers]
    base = Base(net, random, kind, [each.name for each in travellers])
    await base.start()
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(base.stop)
        for each in travellers:
            await each.join(kind, stack, violations)

        net.loss, net.duplication = random.choice([0, 0.05, 0.25]), random.choice([0, 0.1])
        net.delay, net.jitter = random.uniform(0, 0.06), random.choice([0, 0.05, 0.3])
        talking = [asyncio.create_task(each.talk(dials)) for each in travellers]
        end = now() + STORM
        mishaps = [now_and_then(each.mishap, 0.18, random, end) for each in travellers]
        mishaps.append(now_and_then(base.restart, 0.05, random, end))
        storm = asyncio.gather(*mishaps)
        await asyncio.sleep(STORM)
        for task, each in zip(talking, travellers, strict=True):
            task.cancel()
            each.client.release()
        await storm

        net.loss = net.duplication = net.jitter = 0
        healed = now()
        bound = healed + (KEEP_ALIVE if dials else SILENCE) + RETURN
        members = [each for each in travellers if each.name in base.users]

        def is_settled():
            states = {each: each.session.state for each in travellers}
            closed = [each for each in travellers if states[each] is State.CLOSED]
            return (
                closed == travellers[len(members) :] and State.RECONNECTING not in states.values()
            )

        await until(is_settled, bound)
        if not await everybody_hears_everybody(members, dials):
            # A session may look well until the time-out shows otherwise.
            await asyncio.sleep(bound - now())
            check(await everybody_hears_everybody(members, dials), "somebody is deaf or dumb")
        check(is_settled(), f"they ended as {[each.session.state.value for each in travellers]}")
        for each in travellers:
            each.check_return(healed)
        net.delay = 0

    await asyncio.gather(*(reader for each in travellers for reader in each.readers))
    check(not violations, violations[:1] and violations[0])
    seen = (each.check_ending(each not in members) for each in travellers)
    return sum(seen, Counter([kind]))
