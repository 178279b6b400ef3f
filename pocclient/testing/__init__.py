"""Test bots without sockets or waiting: a seeded network on a virtual clock, and a scripted peer.

def test_my_bot():
    async def scenario():
        async with pocclient.server.serve() as server, pocclient.connect(server.address) as me:
            ...

    Network(seed=1, loss=0.1, delay=0.05).run(scenario())
"""

from .host import Host
from .network import Network
from .peer import ScriptedPeer

__all__ = ["Host", "Network", "ScriptedPeer"]
