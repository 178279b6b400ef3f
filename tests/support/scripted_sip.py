"""The other end of SIP, scripted by a test. It shares no code with our stack."""

import asyncio
import contextlib
import hashlib
import itertools
import re

SDP = (
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
    "m=audio 4000 RTP/AVP 0\r\nm=application 4002 udp TBCP\r\n"
)


def compose(start, headers, body="", kind="application/sdp"):
    described = [f"Content-Type: {kind}"] if body else []
    length = f"Content-Length: {len(body.encode())}"
    return "\r\n".join([start, *headers, *described, length, "", body]).encode()


class Message:
    """A request has a `method` and a `uri`, and a response a `code`."""

    def __init__(self, data, protocol, source, send):
        head, _, self.body = data.decode().partition("\r\n\r\n")
        self.start, *lines = head.split("\r\n")
        first, second = self.start.split()[:2]
        is_response = first == "SIP/2.0"
        self.method, self.uri = (None, None) if is_response else (first, second)
        self.code = int(second) if is_response else None
        self.headers = [line.split(": ", 1) for line in lines]
        self.protocol, self.source, self.send = protocol, source, send
        self.time = asyncio.get_running_loop().time()

    def __repr__(self):
        return self.start

    def __getitem__(self, name):
        return (self.all(name) or [""])[0]

    def all(self, name):
        return [value for key, value in self.headers if key == name]

    @property
    def contact(self):
        return re.search("<(.*?)>", self["Contact"])[1]

    def reply(self, code, *headers, tag="peer", **content):
        via = f"{self['Via']}={self.source[1]};received={self.source[0]}"
        copied = [f"Via: {via}", *(f"{n}: {self[n]}" for n in ("From", "Call-ID", "CSeq"))]
        to = self["To"] if ";tag=" in self["To"] else f"{self['To']};tag={tag}"
        self.send(compose(f"SIP/2.0 {code} So", [*copied, f"To: {to}", *headers], **content))


class SipPeer(contextlib.AsyncExitStack):
    """Each request but ACK goes to `script`, and is agreed to unless that returns True."""

    _sequence = itertools.count(1)

    def __init__(self, script=lambda request: False, host="127.0.0.1", port=5060, tcp=False):
        super().__init__()
        self.script, self.host, self.port, self.tcp = script, host, port, tcp
        self.seen, self.writers, self.pings = [], [], []
        self.pongs, self.idle_limit = True, None
        self._news = asyncio.Event()

    async def __aenter__(self):
        if self.tcp:
            server = await asyncio.start_server(self._serve, self.host, self.port)
            self.port = server.sockets[0].getsockname()[1]
            self.callback(server.close)
        self.push_async_callback(self.drop_connections)
        peer = self

        class Datagrams(asyncio.DatagramProtocol):
            def datagram_received(self, data, source):
                peer._take(data, "UDP", source, lambda answer: peer._udp.sendto(answer, source))

        loop = asyncio.get_running_loop()
        self._udp, _ = await loop.create_datagram_endpoint(Datagrams, (self.host, self.port))
        self.port = self._udp.get_extra_info("sockname")[1]
        self.callback(self._udp.close)
        self.address = f"{self.host}:{self.port}"
        return self

    def agree(self, request, *headers, **options):
        if request.method == "INVITE":
            given = any(header.startswith("Contact") for header in headers)
            contact = [] if given else [f"Contact: <sip:focus@{self.address}>"]
            request.reply(200, *contact, "Allow: UPDATE", *headers, **{"body": SDP} | options)
        elif request.method == "REGISTER" and request["Contact"]:
            request.reply(200, f"Contact: {request['Contact']}", *headers)
        else:
            request.reply(200, *headers, **options)

    def got(self, method):
        """The requests of this method so far, without repeats."""
        return list({(m["Via"], m["To"]): m for m in self.seen if m.method == method}.values())

    async def wait(self, method, count=1):
        await self._until(lambda: len(self.got(method)) >= count)
        return self.got(method)[count - 1]

    async def ask(self, method, uri, *headers, within=None, over=None, **content):
        """Send a request, and return its final response. `within` holds From, To and Call-ID."""
        number = next(self._sequence)
        names = within or [
            "From: <sip:eve@example.org>;tag=e",
            f"To: <{uri}>",
            f"Call-ID: {number}",
        ]
        protocol = over.protocol if over else "UDP"
        via = f"Via: SIP/2.0/{protocol} {self.address};branch=z9hG4bK{number};rport"
        host, port = re.search(r"([\d.]+):(\d+)", uri).groups()
        send = over.send if over else lambda data: self._udp.sendto(data, (host, int(port)))
        cseq = f"{number} {method}"
        send(
            compose(f"{method} {uri} SIP/2.0", [via, *names, f"CSeq: {cseq}", *headers], **content)
        )
        (response, *_) = await self._until(
            lambda: [m for m in self.seen if (m.code or 0) >= 200 and m["CSeq"] == cseq]
        )
        if method == "INVITE":
            ack = [via, *dialog_of(response), f"CSeq: {number} ACK"]
            send(compose(f"ACK {uri} SIP/2.0", ack))
        return response

    async def connect(self, host, port):
        """A connection of our own, to pass to `ask` as `over`."""
        reader, writer = await asyncio.open_connection(host, port)
        self.callback(asyncio.create_task(self._serve(reader, writer)).cancel)
        return Message(b"- -", "TCP", None, writer.write)

    async def drop_connections(self):
        for writer in self.writers:
            writer.close()
        await asyncio.sleep(0.1)

    async def _until(self, condition):
        while not (result := condition()):
            self._news.clear()
            await self._news.wait()
        return result

    def _take(self, data, protocol, source, send):
        if data.strip():
            self.seen.append(message := Message(data, protocol, source, send))
            self._news.set()
            if message.method not in (None, "ACK") and not self.script(message):
                self.agree(message)

    async def _serve(self, reader, writer):
        self.writers.append(writer)
        source = writer.get_extra_info("peername")
        ends = (asyncio.IncompleteReadError, OSError, asyncio.CancelledError)
        with contextlib.suppress(*ends), contextlib.closing(writer):
            while True:
                head = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), self.idle_limit)
                if not head.strip():
                    self.pings.append(source)
                    writer.write(b"\r\n" * self.pongs)
                    continue
                body = await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
                self._take(head.lstrip() + body, "TCP", source, writer.write)


def dialog_of(message):
    """From, To and Call-ID for our next request, after a response to us or a request from them."""
    ours, theirs = message["From"], message["To"]
    if message.method:
        ours, theirs = f"{message['To'].partition(';tag=')[0]};tag=peer", message["From"]
    return [f"From: {ours}", f"To: {theirs}", f"Call-ID: {message['Call-ID']}"]


class Challenger:
    """Demands MD5 digest. Each nonce is good for one request, and no refusal says `stale`."""

    def __init__(self, realm, code=407, password="secret"):
        self.realm, self.code, self.password = realm, code, password
        self._nonces, self._unused = itertools.count(), set()

    def __call__(self, request):
        answered, asked = ("Proxy-Authorization", "Proxy-Authenticate")
        if self.code == 401:
            answered, asked = ("Authorization", "WWW-Authenticate")
        for line in request.all(answered):
            values = dict(re.findall(r'(\w+)="?([^",]*)', line))
            if values["realm"] == self.realm and values["nonce"] in self._unused:
                self._unused.remove(values["nonce"])
                secret = _md5(values["username"], self.realm, self.password)
                rest = (values["cnonce"], "auth", _md5(request.method, request.uri))
                if values["response"] == _md5(secret, values["nonce"], "00000001", *rest):
                    return False
        self._unused.add(nonce := str(next(self._nonces)))
        challenge = f'Digest realm="{self.realm}", nonce="{nonce}", qop="auth-int,auth"'
        request.reply(self.code, f"{asked}: {challenge}")
        return True


def _md5(*parts):
    return hashlib.md5(":".join(parts).encode()).hexdigest()
