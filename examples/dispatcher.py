"""Cut in, say a file, and hand the floor on.   python examples/dispatcher.py HOST:PORT FILE URI"""

import asyncio
import sys

import pocclient


async def main(target: str, file: str, unit: str) -> None:
    async with (
        pocclient.connect(target, name="Dispatch") as session,
        session.talk(priority="preemptive") as floor,
    ):
        await floor.write(file)
        # Asked while we still hold the floor, so that the unit is next whoever else waits.
        # They are only offered it: their microphone stays shut until they press.
        await session.request_for(unit, priority="high")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
