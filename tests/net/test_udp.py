"""Real sockets."""

import asyncio
import contextlib
import socket
import sys
import time

import pytest

from pocclient import NetworkError
from pocclient.net.alarm import Alarm
from pocclient.net.udp import UdpSocket
from tests.support.programs import free_port, unavailable


@contextlib.asynccontextmanager
async def bound(host="127.0.0.1", port=0):
    """Yield a socket, and a queue of what it gets: data, source and the address asked."""
    with contextlib.closing(await UdpSocket.bind(host, port)) as udp:
        queue = asyncio.Queue()
        udp.on_datagram = lambda data, source: queue.put_nowait((data, source, udp.asked))
        yield udp, queue
    await udp.wait_closed()


@pytest.mark.loopback
@pytest.mark.parametrize(("every", "seen_as"), [("0.0.0.0", "{}"), ("::", "::ffff:{}")])
async def test_an_answer_comes_from_the_address_that_was_asked(every, seen_as):
    if sys.platform != "linux":
        unavailable("needs all of 127.0.0.0/8")
    async with bound(every) as (server, asked), bound() as (client, answers):
        for host in ("127.0.0.2", "127.0.0.3"):
            client.send(b"?", (host, server.address[1]))
            _, source, (ours, _) = await asked.get()
            assert ours == seen_as.format(host)
            server.send(b"one", source, ours)
            server.send_to_all(b"all", [source], ours)
            assert [(await answers.get())[1][0] for _ in range(2)] == [host, host]


@pytest.mark.loopback
async def test_one_bad_destination_does_not_cost_the_others_their_packet():
    async with bound() as (sender, _), bound() as (receiver, queue):
        sender.send_to_all(b"x", [receiver.address, ("127.0.0.1", 0), receiver.address])
        assert [(await queue.get())[0] for _ in range(2)] == [b"x", b"x"]


@pytest.mark.loopback
async def test_after_a_stall_all_that_waited_is_read_before_the_timer():
    async with bound() as (receiver, queue), bound() as (sender, _):
        loop = asyncio.get_running_loop()
        waiting_at_alarm = loop.create_future()

        def block():
            for _ in range(100):
                sender.send(b"x", receiver.address)
            time.sleep(0.15)

        # Both are due in one turn of the loop, so the timer is already on its way.
        loop.call_at(loop.time() - 0.001, block)
        Alarm(lambda now: waiting_at_alarm.set_result(queue.qsize())).set(loop.time())
        assert await waiting_at_alarm == 100


@pytest.mark.loopback
async def test_a_loop_like_the_proactor_hears_again_after_an_icmp_error(monkeypatch):
    def lacking(*_):
        raise NotImplementedError

    monkeypatch.setattr(asyncio.get_running_loop(), "add_reader", lacking)
    peer = ("127.0.0.1", free_port())
    with contextlib.closing(await UdpSocket.connect(peer)) as udp:
        refused, heard = asyncio.Event(), asyncio.Queue()
        udp.on_refused, udp.on_datagram = refused.set, lambda data, _: heard.put_nowait(data)
        await asyncio.sleep(0)
        udp.send(b"anybody?", peer)
        await refused.wait()
        with socket.socket(type=socket.SOCK_DGRAM) as server:
            server.bind(peer)
            for word in (b"back", b"again"):
                server.sendto(word, udp.address)
            assert [await heard.get(), await heard.get()] == [b"back", b"again"]
    await udp.wait_closed()


async def test_pairs_come_from_the_range_until_it_is_used_up():
    await UdpSocket.bind("127.0.0.1", 7005)
    pairs = [await UdpSocket.bind_pair("127.0.0.1", (7001, 7008)) for _ in range(2)]
    ports = sorted((one.address[1], other.address[1]) for one, other in pairs)
    assert ports == [(7002, 7003), (7006, 7007)]
    with pytest.raises(NetworkError, match="from 7001 to 7008 are in use"):
        await UdpSocket.bind_pair("127.0.0.1", (7001, 7008))
    await UdpSocket.bind("127.0.0.1", 7004)
