"""Random groups on a bad network, watched for broken promises.

CI runs a few hundred; `python -m tests.testing.scenarios 10000` runs more.
"""

import asyncio
import contextlib
import multiprocessing
import sys
from collections import Counter
from random import Random

import numpy as np

from pocclient import Audio, State, Timers, events, tbcp
from pocclient.net.addresses import parse_target
from pocclient.rtp import packets
from pocclient.server import Policy, serve
from pocclient.testing import Network
from tests.support.sessions import join, now

PTIME = 0.2
STORM = 10
HEALING = 40
# In PCMU the top bit is the sign, so the wire shows whether the button was down.
MEANT = Audio(np.full(round(8000 * PTIME), 8000, np.int16), 8000)
OVERHEARD = Audio(-MEANT.samples, 8000)


class Broken(AssertionError):
    pass


def check(condition, promise):
    if not condition:
        raise Broken(promise)


class Client:
    """A user at a button, and a watcher of their packets that knows nothing of the machine."""

    def __init__(self, session, server_address, violations):
        self.session = session
        self.down = False
        self.turns = []
        self._server = server_address
        self._violations = violations
        self._granted = False
        self._barred_until = 0
        session._driver.link.tap = self._watch

    def press(self, priority):
        self.down = True
        outcome = self.session.press(priority)
        if not self.turns or self.turns[-1][0] is not self.session._turn:
            self.turns.append((self.session._turn, outcome))

    def release(self):
        self.down = False
        self.session.release()

    def _watch(self, data, source, destination):
        packet = packets.parse(data)
        outgoing = destination == self._server
        if isinstance(packet, packets.RtpPacket):
            if outgoing and not (self._granted and min(packet.payload) >= 0x80):
                self._violations.append("audio without a press and a grant")
            return
        for message in packet.messages:
            if isinstance(message, tbcp.Granted | tbcp.Release):
                self._granted = not outgoing
            elif isinstance(message, tbcp.Revoke) and now() >= self._barred_until:
                self._barred_until = now() + message.retry_after
            elif isinstance(message, tbcp.Request) and now() < self._barred_until - 1e-6:
                self._violations.append("a Request while T12 runs")


class ServerWatcher:
    """Follows the server's own announcements, and holds its relaying to them."""

    def __init__(self, address, violations):
        self._address = address
        self._violations = violations
        self._ssrcs = {}
        self._holder = None

    def __call__(self, datagram):
        data = datagram.data
        if datagram.source != self._address:
            if packets.is_rtcp(data):
                self._ssrcs[datagram.source] = data[4:8]
        elif not packets.is_rtcp(data):
            if data[8:12] != self._holder:
                self._violations.append("two talkers relayed at once")
        elif data[:2] == b"\x81\xcc":
            self._holder = self._ssrcs[datagram.destination]
        elif data[:2] == b"\x85\xcc":
            self._holder = None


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
            client.session.feed(MEANT if client.down else OVERHEARD)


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


async def scenario(net, random):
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
            joining = join(server.address, str(number), codec="pcmu", ptime=200, timers=timers)
            clients.append(Client(await stack.enter_async_context(joining), address, violations))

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
        seen.update({kind.__name__: count for kind, count in kinds.items()})
    check(not violations, violations[:1] and violations[0])
    return seen


def run(seed):
    """Return how often each event occurred. Raises Broken."""
    net = Network(seed)
    try:
        return net.run(scenario(net, Random(seed)))
    except Broken as error:
        raise Broken(f"seed {seed}: {error}") from None


if __name__ == "__main__":
    with multiprocessing.Pool() as pool:
        totals = sum(pool.imap_unordered(run, range(int(sys.argv[1])), 20), Counter())
    print(f"{sys.argv[1]} scenarios kept every promise: {dict(totals.most_common())}")
