"""Another maker's PoC handset, scripted, for tests of our SIP server."""

import asyncio
import contextlib
import hashlib
import itertools
import re

from pocclient import tbcp
from pocclient.net.udp import UdpSocket
from pocclient.rtp import packets

from .scripted_sip import SipPeer, dialog_of
from .sip import HOST

OURS = "User-Agent: PoC-client/OMA1.0 pocclient"
SETTINGS = """<?xml version="1.0" encoding="UTF-8"?>
<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="{entity}">
  <isb-settings><incoming-session-barring active="{sessions}"/></isb-settings>
  <am-settings><answer-mode>{mode}</answer-mode></am-settings>
  <ipab-settings><incoming-personal-alert-barring active="{alerts}"/></ipab-settings>
</entity></poc-settings>"""


class Handset(SipPeer):
    """It answers a challenge with `password`. Calls to it ring until `answer` if it `waits`."""

    _numbers = itertools.count(1)

    def __init__(self, user, instance=None, *, waits=False, host="127.0.0.1", headers=()):
        super().__init__(self._script, host, port=0)
        self.user, self.password, self.waits = user, f"{user}-secret", waits
        self.instance, self.headers = instance, headers
        self.ssrc, self.heard, self.told = 0x1000 + next(self._numbers), [], []
        self.register_id = f"register-{self.ssrc}"

    async def __aenter__(self):
        await super().__aenter__()
        self.media = self.enter_context(contextlib.closing(await UdpSocket.bind(self.host)))
        self.media.on_datagram = self._take_media
        return self

    @property
    def contact(self):
        instance = f';+sip.instance="<urn:uuid:{self.instance}>"' if self.instance else ""
        return f"Contact: <sip:{self.user}@{self.address}>;+g.poc.talkburst{instance}"

    def sdp(self, audio="", floor=""):
        port = self.media.address[1]
        return (
            f"v=0\r\no=- 1 {next(self._numbers)} IN IP4 {self.host}\r\ns=-\r\n"
            f"c=IN IP4 {self.host}\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\na=rtcp-mux\r\n{audio}"
            f"m=application {port} udp TBCP\r\n{floor}"
        )

    async def request(self, method, name, *headers, within=None, call_id=None, **content):
        """`name` is the user part of the address, with any parameters after it."""
        name, semicolon, parameters = name.partition(";")
        uri = f"sip:{name and name + '@'}{HOST}{semicolon}{parameters}"
        to = f"sip:{self.user}@example.org" if method == "REGISTER" else uri
        names = dialog_of(within) if within else [
            f"From: <sip:{self.user}@example.org>;tag=t{self.ssrc}",
            f"To: <{to}>",
            f"Call-ID: {call_id or next(self._numbers)}-{self.ssrc}",
        ]  # fmt: skip
        has_contact = any(header.startswith("Contact") for header in headers)
        headers = [*headers, *self.headers, *([] if has_contact else [self.contact])]
        response = await self.ask(method, uri, *headers, within=names, **content)
        if response.code == 401 and self.password:
            proof = self._proof(method, uri, response["WWW-Authenticate"])
            response = await self.ask(method, uri, *headers, proof, within=names, **content)
        return response

    async def register(self, *headers):
        return await self.request("REGISTER", "", *headers, call_id=self.register_id)

    async def publish(self, *headers, mode="manual", sessions=False, alerts=False, entity="one"):
        flags = {"sessions": str(sessions).lower(), "alerts": str(alerts).lower()}
        content = {"body": SETTINGS.format(entity=entity, mode=mode, **flags)}
        content["kind"] = "application/poc-settings+xml"
        return await self.request("PUBLISH", self.user, "Event: poc-settings", *headers, **content)

    async def call(self, name, *headers, within=None, **sections):
        sdp = self.sdp(**sections)
        response = await self.request("INVITE", name, *headers, within=within, body=sdp)
        if response.code == 200:
            self._aim(response.body)
        return response

    def answer(self, invite):
        self._aim(invite.body)
        invite.reply(200, self.contact, body=self.sdp())

    def send_media(self, data):
        self.media.send(data, self._server)

    async def talk(self, count, *, asks=True):
        """Say `count` packets of PCMU, each filled with its own number."""
        if asks:
            self.send_media(tbcp.encode(tbcp.Request(self.ssrc)))
        for number in range(count):
            payload = bytes([number % 256]) * 160
            packet = packets.RtpPacket(0, not number, number, 160 * number, self.ssrc, payload)
            self.send_media(packet.serialize())
            await asyncio.sleep(0.02)
        self.send_media(tbcp.encode(tbcp.Release(self.ssrc, count - 1)))

    def _script(self, request):
        if request.method == "INVITE":
            request.reply(180) if self.waits else self.answer(request)
        elif request.method == "CANCEL":
            self.got("INVITE")[-1].reply(487)
        return request.method == "INVITE"

    def _aim(self, sdp):
        host = re.search(r"c=IN IP4 (\S+)", sdp)[1]
        self._server = (host, int(re.search(r"m=audio (\d+)", sdp)[1]))

    def _take_media(self, data, source):
        packet = packets.parse(data)
        if isinstance(packet, packets.RtpPacket):
            self.heard.append(packet)
        else:
            self.told += packet.messages

    def _proof(self, method, uri, challenge):
        realm, nonce = (re.search(f'{name}="(.*?)"', challenge)[1] for name in ("realm", "nonce"))
        response = _md5(_md5(self.user, realm, self.password), nonce, _md5(method, uri))
        fields = {"username": self.user, "realm": realm, "nonce": nonce, "uri": uri}
        listed = ", ".join(f'{name}="{value}"' for name, value in fields.items())
        return f'Authorization: Digest {listed}, response="{response}"'


def as_proxy(source="198.51.100.7:4444"):
    """The headers by which a handset passes for a proxy that has a client behind it."""
    host, port = source.split(":")
    return [f"Via: SIP/2.0/UDP 10.0.0.9:5060;branch=z9hG4bKx;received={host};rport={port}"]


def _md5(*parts):
    return hashlib.md5(":".join(parts).encode()).hexdigest()
