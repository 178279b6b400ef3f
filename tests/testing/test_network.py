"""The simulated network behaves as a real one would."""

import asyncio
import contextlib

import pytest

from pocclient import NetworkError
from pocclient.net.udp import UdpSocket
from tests.support.sessions import now

SERVER = ("198.51.100.1", 7)


async def echo_server():
    async def echo(reader, writer):
        with contextlib.suppress(asyncio.CancelledError):
            while data := await reader.read(100):
                writer.write(data)
        writer.close()

    return await asyncio.start_server(echo, *SERVER)


async def test_a_connection_is_whole_and_in_order_through_loss_and_a_partition(net):
    net.loss, net.jitter, phone = 0.3, 0.2, net.host("10.0.0.2")
    async with await echo_server():
        with phone:
            reader, writer = await asyncio.open_connection(*SERVER)
        for byte in range(100):
            writer.write(bytes([byte]))
            if byte == 50:
                net.partition(phone)
            await asyncio.sleep(0.05)
        net.heal()
        assert await reader.readexactly(100) == bytes(range(100))
        writer.close()
        await asyncio.sleep(60)


async def test_a_closed_port_refuses_and_a_forgetful_nat_resets(net):
    phone = net.host("10.0.0.2", nat="203.0.113.1")
    with phone, pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection(*SERVER)
    async with await echo_server():
        with phone:
            reader, writer = await asyncio.open_connection(*SERVER)
        phone.rebind()
        writer.write(b"x")
        with pytest.raises(ConnectionResetError):
            await reader.read(1)


async def test_a_nat_lets_in_only_who_was_lately_sent_to(net):
    got, sources = [], []
    server, stranger = await UdpSocket.bind(*SERVER), await UdpSocket.bind(SERVER[0])
    server.on_datagram = lambda _, source: sources.append(source)
    with net.host("10.0.0.2", nat="203.0.113.1"):
        inside = await UdpSocket.bind("10.0.0.2")
    inside.on_datagram = lambda data, _: got.append(data)
    inside.send(b"hello", SERVER)
    await asyncio.sleep(1)
    assert sources[0][0] == "203.0.113.1"
    stranger.send(b"stranger", sources[0])
    server.send(b"private", inside.address)
    server.send(b"soon", sources[0])
    await asyncio.sleep(30)
    server.send(b"too late", sources[0])
    await asyncio.sleep(1)
    assert got == [b"soon"]


@pytest.mark.parametrize(("mishap", "arrivals"), [("stall", [5]), ("suspend", [])])
async def test_a_stalled_host_runs_no_timer(net, mishap, arrivals):
    times, sender = [], await UdpSocket.bind(*SERVER)
    with net.host("10.0.0.2") as phone:
        udp = await UdpSocket.bind("10.0.0.2")
        napping = asyncio.create_task(asyncio.sleep(1))
    udp.on_datagram = lambda *_: times.append(now())
    getattr(phone, mishap)(5)
    sender.send(b"x", udp.address)
    await napping
    assert now() == 5 and times == arrivals


async def test_names_and_routes_can_change(net):
    with net.host() as box:
        with pytest.raises(NetworkError, match="unreachable"):
            await UdpSocket.connect(SERVER)
        box.move("10.0.0.2")
        assert (await UdpSocket.connect(SERVER)).address[0] == "10.0.0.2"
    with pytest.raises(NetworkError, match="unknown"):
        await UdpSocket.bind("radio.example.org")
    net.names["radio.example.org"] = [SERVER[0]]
    assert (await UdpSocket.bind("Radio.Example.org")).address[0] == SERVER[0]


async def test_the_code_under_test_may_open_endpoints_of_its_own():
    class Keeper(asyncio.DatagramProtocol):
        def datagram_received(self, data, source):
            got.set_result(data)

    loop = asyncio.get_running_loop()
    got = loop.create_future()
    await loop.create_datagram_endpoint(Keeper, ("localhost", 7))
    sender, _ = await loop.create_datagram_endpoint(Keeper, remote_addr=("127.0.0.1", 7))
    sender.sendto(b"x")
    assert await got == b"x"
