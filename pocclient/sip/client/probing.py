"""Finding out whether a server is there: choosing among several, and keep-alives (RFC 5626)."""

import asyncio
import contextlib
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from ...errors import NetworkError
from ...model import Address
from ...net import addresses
from ...net.udp import UdpSocket
from ..stack import failures, syntax
from ..stack.agent import Agent
from ..stack.connection import Connection
from ..stack.fields import plain_host
from ..stack.flow import PING, Flow
from ..stack.locating import Hop
from ..stack.message import Response
from ..stack.sender import first_request
from .account import Account

T = TypeVar("T")

PROBE_AFTER = 2.0
HEAD_START = 0.75
"""How long each server has to itself before the next is tried as well."""
CHOOSING_SECONDS = 2.0


@dataclass(frozen=True)
class Sighting:
    """What a response shows of the path. If it changes, the server may no longer reach us."""

    server: str | None
    seen_at: Address
    """Our address, from the far side of any NAT."""
    troubled: bool = False

    @classmethod
    def of(cls, response: Response, flow: Flow) -> Self:
        via = syntax.top_via(response)
        host, port = flow.local
        if via.transport == flow.protocol:
            host = plain_host(via.parameters.get("received") or host)
            port = syntax.number(via.parameters.get("rport"), port)
        return cls(response.headers.get("Server"), (host, port), failures.is_passing(response.code))


async def ask(account: Account, sip: Agent, flow: Flow, seconds: float) -> Sighting | None:
    """Send OPTIONS. Any answer will do, a refusal too; None if there is none."""
    request = first_request("OPTIONS", account.server, account.headers(account.server))
    transaction = sip.transactions.send(request, flow)
    try:
        with contextlib.suppress(NetworkError, TimeoutError):
            async with asyncio.timeout(seconds):
                return Sighting.of(await transaction.final(), flow)
        return None
    finally:
        transaction.end()


async def is_ponged(connection: Connection) -> bool:
    connection.heard.clear()
    connection.send(PING)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(PROBE_AFTER):
            await connection.heard.wait()
    return connection.heard.is_set()


async def choose(account: Account, sip: Agent, hops: Sequence[Hop]) -> tuple[Hop, Flow]:
    """Open the way to the first of `hops` that is there, or else to one that may be."""
    if len(hops) == 1:
        return hops[0], await sip.transports.open(hops[0])
    opened: dict[Hop, Flow] = {}

    async def answers(hop: Hop) -> bool:
        flow = opened[hop] = await sip.transports.open(hop)
        seen = await unless_refused(ask(account, sip, flow, CHOOSING_SECONDS), flow, after=0)
        return seen is not None and not seen.troubled

    attempts: dict[Hop, asyncio.Task[bool]] = {}

    def ended_with(outcome: bool) -> list[Hop]:
        return [
            h
            for h, t in attempts.items()
            if t.done() and not t.exception() and t.result() is outcome
        ]

    chosen = None
    try:
        waiting = list(hops)
        while not ended_with(True):
            if waiting:
                hop = waiting.pop(0)
                attempts[hop] = asyncio.create_task(answers(hop))
            if not (running := [task for task in attempts.values() if not task.done()]):
                break
            patience = HEAD_START if waiting else None
            await asyncio.wait(running, timeout=patience, return_when=asyncio.FIRST_COMPLETED)
        # Not every server answers OPTIONS.
        chosen = next(iter(ended_with(True) or ended_with(False)), None)
        if chosen is None:
            raise attempts[hops[0]].exception() or AssertionError()
        return chosen, opened[chosen]
    finally:
        for task in attempts.values():
            task.cancel()
        for hop, flow in opened.items():
            if hop != chosen:
                sip.transports.discard(flow)


async def unless_refused(request: Awaitable[T], flow: Flow, after: float = PROBE_AFTER) -> T:
    """Await `request`, but not for 32 s if the way to the server is plainly closed."""
    work = asyncio.ensure_future(request)
    dead = asyncio.create_task(_wait_dead(flow, after))
    try:
        await asyncio.wait([work, dead], return_when=asyncio.FIRST_COMPLETED)
    finally:
        finished = work.done()
        work.cancel()
        dead.cancel()
        await asyncio.wait([work, dead])
    if finished:
        return work.result()
    raise NetworkError(
        f"No SIP server answers at {addresses.format_address(flow.remote)}. "
        "Start one with `poc serve --sip-port N`, or check the address."
    )


async def _wait_dead(flow: Flow, after: float) -> None:
    if isinstance(flow, Connection):
        while flow.is_connected:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(PROBE_AFTER):
                    await flow.closed.wait()
            flow.send(PING)  # A proxy might close it as idle while a call rings.
        return
    # Only a connected socket hears "port unreachable", and ours must stay open to all.
    await asyncio.sleep(after)
    refused = asyncio.Event()
    with (
        contextlib.suppress(NetworkError),
        contextlib.closing(await UdpSocket.connect(flow.remote)) as probe,
    ):
        probe.on_refused = refused.set
        probe.send(PING, flow.remote)
        await refused.wait()
