"""Random groups on a bad network, watched for broken promises.

CI runs a few hundred; `python -m tools.scenarios 200000` runs more.
"""

import asyncio
import contextlib
from collections import Counter
from random import Random

from pocclient import State, Timers, events
from pocclient.net.addresses import parse_target
from pocclient.server import Policy, serve
from pocclient.testing import Network
from tests.support.sessions import join, now

from . import journeys
from .watchers import OPTIONS, PTIME, Broken, Client, ServerWatcher, check, check_bursts

STORM = 10
HEALING = 40


def agree(server, clients):
    holder = server.talker and server.talker.ssrc
    for session in (client.session for client in clients):
        mine = session.state in (State.HAS_PERMISSION, State.OFFERED)
        believed = session.me.ssrc if mine else session.talker and session.talker.ssrc
        if believed != holder or session.state is State.RECONNECTING:
            return False
    return True


async def microphones(clients):
    while True:
        await asyncio.sleep(PTIME)
        for client in clients:
            client.speak()


async def user(client, clients, net, random):
    priorities = ["normal"] * 6 + ["high"] * 3 + ["preemptive"]
    while True:
        await asyncio.sleep(random.expovariate(3 / len(clients)))
        client.press(random.choice(priorities))
        if random.random() < 0.03:
            net.partition(random.choice(clients).session)
        if random.random() < 0.2:
            await asyncio.sleep(random.random())
            client.press(random.choice(priorities))
        await asyncio.sleep(random.choice([0.02, 0.3, 1, 4]) * 2 * random.random())
        client.release()


async def crowd(net, random):
    """Many press at once."""
    violations = []
    policy = Policy(
        max_talk=random.choice([1, 2, 5]),
        retry_after=random.choice([1, 3]),
        queuing=random.random() < 0.8,
        member_timeout=random.choice([6, 20]),
    )
    timers = Timers(server_lost=random.choice([5, 12]))
    async with contextlib.AsyncExitStack() as stack:
        server = await stack.enter_async_context(serve(policy=policy))
        address = parse_target(server.address)
        net.intercept = ServerWatcher(address, violations)
        clients = []
        for number in range(random.randint(2, 20)):
            joining = join(server.address, str(number), timers=timers, **OPTIONS)
            clients.append(Client(await stack.enter_async_context(joining), violations))

        net.loss, net.duplication = random.uniform(0, 0.3), random.choice([0, 0.1])
        net.delay, net.jitter = random.uniform(0, 0.1), random.choice([0, 0.05, 0.4])
        feeding = asyncio.create_task(microphones(clients))
        users = [asyncio.create_task(user(client, clients, net, random)) for client in clients]
        await asyncio.sleep(STORM)
        for task in users:
            task.cancel()

        # Buttons that are down stay down, so there may well be a holder to agree on.
        net.loss = net.duplication = net.jitter = 0
        net.heal()
        await asyncio.sleep(1)
        healed_by = now() + HEALING
        while not agree(server, clients):
            check(now() < healed_by, "no agreement after healing")
            await asyncio.sleep(0.37)
        feeding.cancel()
        for client in clients:
            client.release()
        await asyncio.sleep(1.5)
        net.delay = 0
        for client in clients:
            check(all(outcome.done() for _, outcome in client.turns), "a press without an outcome")

    seen = Counter()
    for client in clients:
        kinds = Counter([type(event) async for event in client.session.events()])
        outcomes = kinds[events.Granted] + kinds[events.Denied] + kinds[events.Cancelled]
        check(outcomes == len(client.turns), "not exactly one outcome for each press")
        endings = kinds[events.Released] + kinds[events.Revoked]
        check(endings == kinds[events.Granted], "not exactly one end for each grant")
        check_bursts([burst async for burst in client.session.bursts()])
        seen.update({kind.__name__: count for kind, count in kinds.items()})
    check(not violations, violations[:1] and violations[0])
    return seen


FAMILIES = {"crowd": crowd, "journey": journeys.scenario}


def run(family, seed):
    """Return how often each event occurred. Raises Broken."""
    net = Network(seed)
    try:
        return net.run(FAMILIES[family](net, Random(seed)))
    except Broken as error:
        raise Broken(f"{family} {seed}: {error}") from None
