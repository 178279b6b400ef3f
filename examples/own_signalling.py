"""Set up an encrypted session with your own signalling.   python examples/own_signalling.py FILE

Both ends are in this program, so the "signalling" is a function call. In yours it would be HTTPS,
a WebSocket or a message queue; the SDP holds the keys, so it must be encrypted.
"""

import asyncio
import sys

import pocclient


async def main(file: str) -> None:
    async with (
        pocclient.server.serve(port=0) as server,
        pocclient.connect(server.address, name="Listener") as listener,
        # The server's side: you have authenticated this user, so you say who it is.
        server.leg("sip:ann@example.org", "Ann", srtp=True) as leg,
        # The client's side.
        pocclient.sdp.endpoint("127.0.0.1", srtp=True) as endpoint,
    ):
        offer = endpoint.offer()
        answer = leg.answer(offer)
        endpoint.accept(answer)

        await endpoint.session.say(file)
        burst = await anext(listener.bursts())
        print(f"Heard {(await burst.audio()).duration:.1f} s from {burst.talker}")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
