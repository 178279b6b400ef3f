"""Groups and scripted servers for async tests."""

import asyncio
import contextlib

import pocclient
from pocclient import events, tbcp
from pocclient.rtp import packets
from pocclient.server import Policy, serve
from pocclient.testing import ScriptedPeer

from .sound import frames


def uri(name):
    return f"sip:{name}@example.org"


def join(address, name, **options):
    return pocclient.connect(address, user=uri(name), name=name, **options)


@contextlib.asynccontextmanager
async def group(*names, policy=None, **options):
    """Yield the server, and a session for each name."""
    async with contextlib.AsyncExitStack() as stack:
        server = await stack.enter_async_context(serve(port=0, standby_port=0, policy=policy))
        joining = [join(server.address, name, **options) for name in names]
        yield server, *[await stack.enter_async_context(session) for session in joining]


@contextlib.asynccontextmanager
async def scripted_clients(count, **policy):
    """Yield the server, and scripted peers that have joined it as 0, 1, ..."""
    async with contextlib.AsyncExitStack() as stack:
        rules = Policy(**{"member_timeout": 600} | policy)
        server = await stack.enter_async_context(serve(port=0, standby_port=0, policy=rules))
        peers = [await stack.enter_async_context(ScriptedPeer()) for _ in range(count)]
        for number, peer in enumerate(peers):
            await peer.join(server.address, uri(number), str(number))
        yield server, *peers


@contextlib.asynccontextmanager
async def scripted_server(**options):
    """Yield a scripted peer, and a session that has joined it."""
    async with ScriptedPeer() as peer, join(peer.address, "me", **options) as session:
        yield peer, session


async def grant(peer, session, **fields):
    outcome = session.press()
    await peer.expect(tbcp.Request)
    peer.send(tbcp.Granted(peer.ssrc, **fields))
    return await outcome


async def next_event(session, kind, timeout=60):
    async with asyncio.timeout(timeout):
        async for event in session.events():
            if isinstance(event, kind):
                return event
    raise AssertionError(f"the session closed without a {kind}")


async def events_so_far(session):
    """All but the comings and goings of members."""
    found = []
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(0.2):
            async for event in session.events():
                found.append(event)
    return [e for e in found if not isinstance(e, events.MemberJoined | events.MemberLeft)]


async def speak(session, audio, seconds=0.02):
    """Feed `audio` as a microphone would: each piece once it has been spoken."""
    for frame in frames(audio, seconds):
        await asyncio.sleep(frame.duration)
        session.feed(frame)


async def heard(session):
    return await (await anext(session.bursts())).audio()


def rtp(peer):
    return [packets.parse(data) for data in peer.audio]


def now():
    return asyncio.get_running_loop().time()
