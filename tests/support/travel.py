"""A server with a name, and clients on machines of their own, on the simulated network."""

import contextlib

import pocclient
from pocclient import sip
from pocclient.server import Rights, serve

NAME = "radio.example.org"
BASE = "198.51.100.1"
GROUPS = {
    "direct": NAME,
    "udp": f"sip:ops@{NAME}",
    "tcp": f"sip:ops@{NAME};transport=tcp",
}


class Base:
    """A server that can be stopped, killed and moved."""

    def __init__(self, net, target, users=("ann", "bob", "cy")):
        self.host, self.users = net.host(), list(users)
        self._net, self._is_sip = net, target.startswith("sip:")
        self._running = contextlib.AsyncExitStack()

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *exception):
        await self.stop()

    async def start(self, address=BASE, listen=None, policy=None):
        self.host.move(address)
        self._net.names[NAME] = [address]
        if self._is_sip:
            directory = sip.Directory(
                realm=NAME,
                users={user: sip.User("secret", user.title()) for user in self.users},
                groups={"ops": sip.Group(members=dict.fromkeys(self.users, Rights()))},
            )
            serving = sip.serve(listen or address, directory=directory, policy=policy)
        else:
            serving = serve(listen or address, standby_port=5006, policy=policy)
        with self.host:
            self.server = await self._running.enter_async_context(serving)

    async def stop(self):
        await self._running.aclose()

    async def kill(self):
        """It goes without a word, and its machine with it."""
        self.host.move()
        await self.stop()


@contextlib.asynccontextmanager
async def travelling(host, target, user, **options):
    if target.startswith("sip:"):
        options = {"user": user, "password": "secret"} | options
    with host:
        session = await pocclient.connect(target, **{"name": user} | options)
    try:
        yield session
    finally:
        await session.close()
