"""Take calls from one user and reply.   python examples/auto_answer.py HOST:PORT URI FILE"""

import asyncio
import sys
from typing import Literal

import pocclient
from pocclient import events


async def main(standby_target: str, boss: str, reply: str) -> None:
    def answer(call: pocclient.Call) -> Literal["accept", "refuse"]:
        return "accept" if call.inviter and call.inviter.uri == boss else "refuse"

    async with pocclient.connect(standby_target, standby=True, answer=answer) as session:
        async for event in session.events():
            match event:
                case events.Connected(call):
                    print(f"Called by {call.inviter}")
                    await session.say(reply)  # Queues until the caller has finished.
                case events.Disconnected():
                    print("On standby")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
