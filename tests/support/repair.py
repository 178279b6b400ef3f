"""A group whose members each have a host of their own, so that one link can fail."""

import asyncio
import contextlib
import math

import numpy as np

import pocclient
from pocclient import Audio
from pocclient.rtp import packets
from pocclient.server import serve

from .sessions import join, now, uri

SERVER = "192.0.2.1"


def babble(seconds, seed=1):
    """Words that are all different, with short pauses between them."""
    random, parts = np.random.default_rng(seed), []
    times = np.arange(3200) / 8000
    while len(parts) * 0.32 < seconds:
        word = 0.3 * np.sin(2 * np.pi * random.uniform(150, 900) * times)
        parts += [word, np.zeros(1920)]
    return Audio(np.concatenate(parts)[: round(seconds * 8000)], 8000)


class Field:
    """Hops of 40 to 60 ms. `fade` cuts one member off, in both directions."""

    def __init__(self, net, stack, server):
        self.net, self.server, self._stack = net, server, stack
        self.hosts, self.wire, self._fades = {}, [], []
        net.delay, net.jitter, net.intercept = 0.04, 0.02, self._intercept

    async def join(self, name, way="direct", **options):
        host = self.hosts[name] = f"192.0.2.{10 + len(self.hosts)}"
        enter = self._stack.enter_async_context
        if way == "direct":
            with self.net.host(host):
                session = await enter(join(self.server.address, name, **options))
        else:
            srtp = way == "srtp"
            with self.server_host:
                leg = await enter(self.server.leg(uri(name), name, host=SERVER, srtp=srtp))
            with self.net.host(host):
                end = await enter(pocclient.sdp.endpoint(host, srtp=srtp, **options))
            end.accept(leg.answer(end.offer()))
            session = end.session
        await asyncio.sleep(1)
        return session

    def fade(self, name, start, end):
        """In seconds from now."""
        self._fades.append((self.hosts[name], now() + start, now() + end))

    def sent_to(self, name):
        return [packets.parse(d.data) for d in self.wire if d.destination[0] == self.hosts[name]]

    def _intercept(self, datagram):
        self.wire.append(datagram)
        ends = (datagram.source[0], datagram.destination[0])
        lost = any(host in ends and start <= now() < end for host, start, end in self._fades)
        return math.inf if lost else 0


@contextlib.asynccontextmanager
async def field(net, policy=None):
    async with contextlib.AsyncExitStack() as stack:
        with net.host(SERVER) as host:
            server = await stack.enter_async_context(serve(SERVER, policy=policy))
        made = Field(net, stack, server)
        made.server_host = host
        yield made


class Ear:
    """Plays a session's bursts one after another, as a radio does."""

    def __init__(self, session):
        self.bursts, self.frames, self.most_behind, self.finished_at = [], [], 0, None
        self._task = asyncio.create_task(self._listen(session))

    async def _listen(self, session):
        async for burst in session.bursts():
            self.bursts.append(burst)
            async for frame in burst:
                self.frames.append((now(), frame))
                self.most_behind = max(self.most_behind, burst.behind)

    @property
    def played(self):
        return Audio.join(frame for _, frame in self.frames)

    async def recording(self):
        return Audio.join([await burst.audio() for burst in self.bursts])


def words(audio):
    """The pitch of each stretch of sound, to the nearest 10 Hz or so, with repeats folded."""
    samples = audio.resample(8000).samples.astype(float)
    frames = samples[: len(samples) // 400 * 400].reshape(-1, 400)
    spectra = np.abs(np.fft.rfft(frames * np.hanning(400), 8000))
    pure = spectra.max(axis=1) > 600_000
    found = []
    for pitch in spectra.argmax(axis=1)[pure]:
        if not found or abs(pitch - found[-1]) > 12:
            found.append(int(pitch))
    return found


def assert_same_words(said, heard):
    said, heard = words(said), words(heard)
    assert len(said) == len(heard) and np.abs(np.subtract(said, heard)).max() <= 12, (said, heard)
