"""SDP offer and answer (RFC 3264), for either role."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..errors import NegotiationError
from ..model import Address, Agreement, Channel, FloorTerms, PayloadFormat
from ..tbcp import Priority
from . import sdp
from .sdp import Section
from .srtp import Key

MAX_PTIME = 400
_OPPOSITE = {"sendonly": "recvonly", "recvonly": "sendonly"}


@dataclass(frozen=True)
class Route:
    """Which of our ports a channel uses, and where it goes."""

    local_port: int
    remote: Address


@dataclass(frozen=True)
class Outcome:
    """What an exchange settled."""

    agreement: Agreement
    routes: dict[Channel, Route]
    keys: tuple[Key, Key] | None
    """Ours and theirs."""


@dataclass
class Negotiator:
    """Our end of a session. Repeating an exchange keeps the ports and our key."""

    host: str
    media_port: int
    control_port: int
    session_id: int
    formats: Sequence[PayloadFormat]
    adopt: Callable[[PayloadFormat], PayloadFormat | None]
    ptime: int
    terms: FloorTerms
    require_srtp: bool
    require_floor: bool

    def __post_init__(self) -> None:
        self._version = 0
        self.forget()

    def forget(self) -> None:
        """Start over for a new peer, who must not learn the last one's key."""
        self._described: list[Section] = []
        self._secured = self.require_srtp
        """Once encrypted, a session stays so."""

    def offer(self) -> str:
        """Our offer; once a session stands, what was last said."""
        if self._described:
            return self._write(self._described)
        protocol = "RTP/SAVP" if self.require_srtp else "RTP/AVP"
        key = Key() if self.require_srtp else None
        audio = self._audio(protocol, self.formats, "sendrecv", self.ptime, key)
        audio.attributes += [("rtcp-mux", ""), ("rtcp-xr", "rcvr-rtt=all")]
        return self._write([audio, _floor_section(self.media_port, self.terms)])

    def accept(self, answer: str) -> Outcome:
        if not self._described:
            raise NegotiationError("There is no offer to this answer. Call offer() first.")
        theirs = sdp.parse(answer)
        outcome = self._settle(self._described, theirs)
        floor = _find_floor(theirs)
        granted = floor is not None and floor.parameters("TBCP").get("tb_granted") == "1"
        return replace(outcome, agreement=replace(outcome.agreement, granted=granted))

    def answer(self, offer: str) -> tuple[str, Outcome]:
        theirs = sdp.parse(offer)
        audio, floor = _find_audio(theirs), _find_floor(theirs)
        ours = []
        for section in theirs:
            if section is audio:
                ours.append(self._answer_audio(audio))
            elif section is floor:
                port = self.media_port if floor.port == audio.port else self.control_port
                ours.append(_floor_section(port, _common_terms(self.terms, floor)))
            else:
                ours.append(Section(section.media, 0, section.protocol, section.formats[:1]))
        outcome = self._settle(ours, theirs)
        return self._write(ours), outcome

    def _answer_audio(self, offered: Section) -> Section:
        key = None
        if proposals := offered.crypto():
            # Our secret is kept only with its suite: a new cipher would repeat its key stream.
            kept = [k for s in self._described for k in s.crypto() if k.suite == proposals[0].suite]
            key = replace(kept[0] if kept else Key(suite=proposals[0].suite), tag=proposals[0].tag)
        formats = self._usable(offered, self.formats)
        direction = _OPPOSITE.get(offered.direction, offered.direction)
        ptime = offered.milliseconds("ptime") or self.ptime
        audio = self._audio(offered.protocol, formats, direction, min(ptime, MAX_PTIME), key)
        if offered.get("rtcp-mux") is not None:
            audio.attributes.append(("rtcp-mux", ""))
        if "rcvr-rtt" in (offered.get("rtcp-xr") or ""):
            audio.attributes.append(("rtcp-xr", "rcvr-rtt=all"))
        return audio

    def _audio(
        self,
        protocol: str,
        formats: Sequence[PayloadFormat],
        direction: str,
        ptime: int,
        key: Key | None,
    ) -> Section:
        attributes = [line for format in formats for line in sdp.describe_format(format)]
        attributes += [("ptime", str(ptime)), ("maxptime", str(MAX_PTIME)), (direction, "")]
        attributes += [("crypto", key.line())] if key else []
        numbers = [str(format.payload_type) for format in formats]
        return Section("audio", self.media_port, protocol, numbers, self.host, attributes)

    def _usable(self, theirs: Section, ours: Sequence[PayloadFormat]) -> list[PayloadFormat]:
        layouts = {format.layout for format in ours}
        listed = theirs.payload_formats()
        usable = [f for format in listed if (f := self.adopt(format)) and f.layout in layouts]
        if not usable:
            raise NegotiationError(
                f"There is no common codec: the other end has {_names(listed)}, "
                f"and we have {_names(ours)}. Choose another codec."
            )
        return usable

    def _settle(self, our_sections: list[Section], their_sections: list[Section]) -> Outcome:
        theirs, their_floor = _find_audio(their_sections), _find_floor(their_sections)
        ours, our_floor = _find_audio(our_sections), _find_floor(our_sections)
        if (":" in theirs.host) != (":" in self.host):
            raise NegotiationError(
                f"Media cannot flow between {self.host} and {theirs.host}. Use one IP version."
            )
        sending = self._usable(theirs, ours.payload_formats())
        routes = {Channel.RTP: Route(self.media_port, (theirs.host, theirs.port))}
        if ours.get("rtcp-mux") is not None and theirs.get("rtcp-mux") is not None:
            routes[Channel.RTCP] = routes[Channel.RTP]
        else:
            routes[Channel.RTCP] = Route(self.control_port, theirs.rtcp_address())
        terms = None
        if our_floor and their_floor:
            routes[Channel.TBCP] = Route(our_floor.port, (their_floor.host, their_floor.port))
            terms = _common_terms(self.terms, their_floor)
        elif self.require_floor:
            raise NegotiationError(
                "The other end has no floor control (TBCP). Connect to a PoC server."
            )
        wanted = theirs.milliseconds("ptime") or self.ptime
        agreement = Agreement(
            sending=tuple(sending),
            # Their numbers should be ours; where they are not, ours count for what we receive.
            receiving={f.payload_type: f for f in (*sending, *ours.payload_formats())},
            ptime=min(wanted, theirs.milliseconds("maxptime") or MAX_PTIME, MAX_PTIME),
            floor=terms,
            extended_reports=all("rcvr-rtt" in (s.get("rtcp-xr") or "") for s in (ours, theirs)),
            heard=theirs.direction in ("sendrecv", "recvonly")
            and theirs.host not in ("0.0.0.0", "::"),
        )
        return Outcome(agreement, routes, self._keys(ours, theirs))

    def _keys(self, ours: Section, theirs: Section) -> tuple[Key, Key] | None:
        for key, candidate in itertools.product(ours.crypto(), theirs.crypto()):
            # Our own key sent back would let our own packets be replayed at us.
            if (candidate.tag, candidate.suite) == (key.tag, key.suite) and candidate != key:
                self._secured = True
                return key, candidate
        if self._secured or ours.crypto() or theirs.protocol.upper() == "RTP/SAVP":
            raise NegotiationError(
                "The other end has no encryption that we can use. "
                "It needs SRTP with AES_CM_128_HMAC_SHA1_80."
            )
        return None

    def _write(self, sections: list[Section]) -> str:
        self._version += sections != self._described
        self._described = sections
        return sdp.write(self.host, self.session_id, self._version, sections)


def _find_audio(sections: list[Section]) -> Section:
    for section in sections:
        if section.is_audio and section.port:
            return section
    raise NegotiationError("The other end takes no RTP audio from us. Try another codec.")


def _find_floor(sections: list[Section]) -> Section | None:
    return next((section for section in sections if section.is_floor and section.port), None)


def _floor_section(port: int, terms: FloorTerms) -> Section:
    parameters = {
        "queuing": int(terms.queuing),
        "tb_priority": int(terms.max_priority),
        "timestamp": int(terms.timestamps),
        "tb_granted": 0,
    }
    fmtp = sdp.describe_parameters("TBCP", parameters)
    return Section("application", port, "udp", ["TBCP"], attributes=[fmtp])


def _common_terms(ours: FloorTerms, section: Section) -> FloorTerms:
    theirs = section.parameters("TBCP")
    levels = {str(priority.value): priority for priority in Priority}
    ceiling = levels.get(theirs.get("tb_priority", ""), Priority.NORMAL)
    return FloorTerms(
        queuing=ours.queuing and theirs.get("queuing") == "1",
        max_priority=min(ours.max_priority, ceiling),
        timestamps=ours.timestamps and theirs.get("timestamp") == "1",
    )


def _names(formats: Sequence[PayloadFormat]) -> str:
    return ", ".join(dict.fromkeys(format.codec for format in formats)) or "none that we know"
