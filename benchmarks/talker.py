"""Speaks to the group at the address given until it is killed, and says when it has begun."""

import asyncio
import itertools
import sys

import pocclient

from .rig import sentences


async def main(address: str) -> None:
    async with pocclient.connect(address) as session, session.talk() as floor:
        print("talking", flush=True)
        await floor.write(itertools.cycle(sentences()))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
