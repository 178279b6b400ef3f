"""A DNS server on loopback, which the SDK asks in place of the system's."""

import asyncio
import contextlib
from dataclasses import replace

import dns.message
import dns.zone

from pocclient.net import environment


@contextlib.asynccontextmanager
async def name_server(records):
    """Serve `records`, the lines of a zone file for example.test. With None, never answer."""
    zone = dns.zone.from_text(
        f"$TTL 1\n{records or ''}", "example.test.", relativize=False, check_origin=False
    )

    class Server(asyncio.DatagramProtocol):
        def datagram_received(self, data, source):
            response = dns.message.make_response(query := dns.message.from_wire(data))
            (question,) = query.question
            if records is not None:
                found = zone.get_rrset(question.name, question.rdtype)
                response.answer += [found] if found else []
                transport.sendto(response.to_wire(), source)

    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(Server, ("127.0.0.1", 0))
    servers = (transport.get_extra_info("sockname"),)
    token = environment.current.set(replace(environment.current.get(), nameservers=servers))
    try:
        yield
    finally:
        environment.current.reset(token)
        transport.close()
