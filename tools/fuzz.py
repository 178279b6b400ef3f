"""Coverage-guided fuzzing of our parsers. Needs atheris.

python -m tools.fuzz client|server|payload|sdp|capture|sip -max_total_time=60
"""

import contextlib
import io
import itertools
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from random import Random

import atheris

with atheris.instrument_imports(include=["pocclient", "dpkt", "sipmessage", "aiortc.rtp"]):
    from sipmessage import Request

    from pocclient import NegotiationError, ParseError, Talker, capture, tbcp
    from pocclient.audio import codecs
    from pocclient.capture.writer import CaptureWriter
    from pocclient.model import Agreement, FloorTerms
    from pocclient.rtp import packets, playout
    from pocclient.rtp.negotiation import Negotiator
    from pocclient.rtp.reception import Reception
    from pocclient.server import Policy, Rights
    from pocclient.server.core import GroupCore
    from pocclient.server.member import Member
    from pocclient.session.core import ClientCore
    from pocclient.session.options import Settings
    from pocclient.sip.stack import bodies, digest, syntax

SEPARATOR = b"||"
FORMATS = codecs.offer_formats()
AGREEMENT = Agreement(FORMATS, {format.payload_type: format for format in FORMATS})


def client(data: bytes) -> None:
    """TBCP, RTCP and RTP into a client, and what it heard through the playout."""
    bursts: list[Reception] = []
    core = ClientCore(
        Settings(standby=len(data) % 2 == 0, codec="pcmu"),
        1,
        send=lambda channel, datagram: None,
        emit=lambda event: None,
        on_burst=bursts.append,
        ntp_time=packets.ntp_time,
        random=Random(1),
    )
    core.start(AGREEMENT, 0, signalled=True)
    core.press(tbcp.Priority.NORMAL, 0, live=True)
    for number, datagram in enumerate(data.split(SEPARATOR)):
        core.receive(datagram, number / 50)
        core.handle_timer(number / 50)
    core.close(10)
    for burst in bursts:
        decoder = codecs.CODECS[burst.format.codec].decoder(burst.format)
        assert len(playout.record(burst, decoder))
        player = playout.Playout(burst, decoder)
        while not player.finished:
            player.pull()


def server(data: bytes) -> None:
    core = GroupCore(9, Policy(), packets.ntp_time, Random(1))
    agreements = (AGREEMENT, Agreement(FORMATS[-1:], AGREEMENT.receiving))
    members = [Member("sip:x", None, Rights(), each, lambda *_: None) for each in agreements]
    for member in members:
        core.add(member, 0)
    for number, datagram in enumerate(data.split(SEPARATOR)):
        if members[len(datagram) % 3 == 2] in core.members:
            core.receive(members[len(datagram) % 3 == 2], datagram, number / 5)
        core.handle_timer(number / 5)


def payload(data: bytes) -> None:
    format = FORMATS[sum(data[:1]) % len(FORMATS)]
    decoder = codecs.CODECS[format.codec].decoder(format)
    for piece in data[1:].split(SEPARATOR):
        with contextlib.suppress(ParseError):
            decoder.recover(piece)
            decoder.decode(piece)
        assert len(decoder.conceal(100)) == 100


def _negotiator(srtp: bool) -> Negotiator:
    return Negotiator("127.0.0.1", 2, 3, 1, FORMATS, codecs.adopt, 20, FloorTerms(), srtp, False)


def sdp(data: bytes) -> None:
    offerer = _negotiator(srtp=False)
    offerer.offer()
    with contextlib.suppress(ParseError, NegotiationError):
        offerer.accept(data.decode(errors="replace"))
    with contextlib.suppress(ParseError, NegotiationError):
        answer, outcome = _negotiator(srtp=False).answer(data.decode(errors="replace"))
        assert answer.isascii()
        for format in outcome.agreement.sending:
            codecs.CODECS[format.codec].encoder(format)


def capture_file(data: bytes) -> None:
    with contextlib.suppress(ParseError):
        for datagram in capture.read(io.BytesIO(data)):
            json.dumps(capture.explain(datagram.data))


def sip(data: bytes) -> None:
    with contextlib.suppress(ParseError, syntax.Refusal):
        message = syntax.parse(data)
        syntax.contact_of(message)
        bodies.sdp_of(message)
        if isinstance(message, Request):
            syntax.serialize(syntax.new_response(message, 200, "tag"))
            bodies.recipients_of(message)
            digest.Verifier("x", lambda user: "y").identify(message, 0)
        else:
            digest.challenges_in(message)


def seeds(folder: Path) -> list[bytes]:
    datagrams = [
        tbcp.encode(tbcp.Request(2, tbcp.Priority.HIGH, 1)),
        tbcp.encode(tbcp.Connect(2, "a", "b", "c", invited=("d",), participants=1)),
        tbcp.encode(tbcp.Taken(2, 2, "sip:x", "X", 3, anonymous_identity="y")),
        packets.build_report(2, [Talker("sip:x", "X", 2)], reference_time=1, echo=(1, 1)),
        *(packets.RtpPacket(111, 0, n, 960 * n, 2, b"\x48" * 20).serialize() for n in (1, 3, 2)),
        tbcp.encode(tbcp.Release(2, 3)),
    ]
    with CaptureWriter(folder / "capture", itertools.count().__next__) as writer:
        for datagram, host in zip(datagrams, itertools.cycle(["::1", "127.0.0.1"])):
            writer.write(datagram, (host, 1), (host, 2))
    offer, uri = _negotiator(srtp=True).offer(), syntax.parse_uri("sip:a@b;lr")
    headers, body = bodies.session("v=0", [uri])
    headers += [(name, '"A" <sip:a@b>;tag=1') for name in ("From", "To", "Contact", "Call-ID")]
    invite = syntax.new_request("INVITE", uri, [*headers, ("CSeq", "1 INVITE")], body)
    invite.headers.set("Via", "SIP/2.0/UDP b;branch=z")
    challenge = {"realm": "x", "nonce": "1.2", "qop": "auth"}
    digest.Credentials("a", "y").sign(invite, {"Authorization": challenge})
    return [SEPARATOR.join(datagrams), b"\1\xf0\x7c", offer.encode(), syntax.serialize(invite)]


TARGETS: dict[str, Callable[[bytes], None]] = {
    "client": client,
    "server": server,
    "payload": payload,
    "sdp": sdp,
    "capture": capture_file,
    "sip": sip,
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds(Path(corpus))):
            Path(corpus, str(index)).write_bytes(seed)
        flags = [f"-artifact_prefix={tempfile.gettempdir()}/", "-timeout=5", *sys.argv[2:]]
        atheris.Setup([sys.argv[0], corpus, *flags], TARGETS[sys.argv[1]])
        atheris.Fuzz()
