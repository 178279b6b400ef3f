"""Keep each burst as a FLAC file.   python examples/recorder.py HOST:PORT FOLDER"""

import asyncio
import sys
from pathlib import Path

import pocclient


async def main(target: str, folder: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    async with pocclient.connect(target, name="Recorder") as session:
        async for burst in session.bursts():
            # Named by time alone: a talker's name comes from the network, and could be a path.
            path = Path(folder, f"{burst.started:%Y%m%d-%H%M%S.%f}.flac")
            await burst.save(path)
            print(f"{path}: {burst.talker}, {burst.loss:.0%} lost")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
