"""Say back whatever is said.   python examples/parrot.py HOST:PORT"""

import asyncio
import sys

import pocclient


async def main(target: str) -> None:
    async with pocclient.connect(target, name="Parrot") as session:
        async for burst in session.bursts():
            try:
                await session.say(await burst.audio())
            except (pocclient.FloorError, pocclient.NotConnected) as error:
                print(f"No answer for {burst.talker}: {error}")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
