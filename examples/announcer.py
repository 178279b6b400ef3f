"""Play a file on a schedule.   python examples/announcer.py HOST:PORT FILE SECONDS"""

import asyncio
import sys

import pocclient


async def main(target: str, file: str, seconds: str) -> None:
    loop = asyncio.get_running_loop()
    async with pocclient.connect(target, name="Announcer") as session:
        due = loop.time()
        while True:
            # After talking too long, the server makes us wait; asking sooner would be refused.
            await asyncio.sleep(max(due - loop.time(), session.retry_after))
            await session.wait_connected()  # Raises if the session has ended for good.
            due = loop.time() + float(seconds)
            try:
                await session.say(file)  # Waits in the queue while others talk.
            except (pocclient.FloorError, pocclient.NotConnected) as error:
                print(error)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
