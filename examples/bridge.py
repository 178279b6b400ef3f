"""Join two groups into one.   python examples/bridge.py HOST:PORT HOST:PORT"""

import asyncio
import sys

import pocclient


async def carry(source: pocclient.Session, destination: pocclient.Session) -> None:
    async for burst in source.bursts():
        try:
            # Live, and from the burst's start even if we have to queue. A session never hears
            # itself, so nothing comes back.
            await destination.say(burst)
        except (pocclient.FloorError, pocclient.NotConnected) as error:
            print(f"Could not carry {burst.talker}: {error}")


async def main(first: str, second: str) -> None:
    async with (
        pocclient.connect(first, name="Bridge") as a,
        pocclient.connect(second, name="Bridge") as b,
    ):
        await asyncio.gather(carry(a, b), carry(b, a))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
