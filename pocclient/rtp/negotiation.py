"""SDP offer and answer (RFC 3264), for either role."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..errors import NegotiationError
from ..model import MAX_PTIME, Address, Agreement, Channel, FloorTerms, PayloadFormat
from . import companions, floor_section, sdp
from .sdp import Section
from .srtp import Key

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
    """Where the other end is told to send."""
    media_port: int
    control_port: int
    session_id: int
    formats: Sequence[PayloadFormat]
    adopt: Callable[[PayloadFormat], PayloadFormat | None]
    ptime: int
    terms: FloorTerms
    require_srtp: bool
    require_floor: bool
    """Otherwise the other end may be a plain phone, whose keys we then take."""
    rtx_types: Mapping[int, int] = field(default_factory=dict)
    """The retransmission types to offer, by payload type. If empty, we never agree to repair."""
    asks_for_floor: bool = False
    """Whether our offers invite the other end to give us the floor in its answer."""

    def __post_init__(self) -> None:
        self._version = 0
        self._written: tuple[str, list[Section]] | None = None
        self.forget()

    def forget(self) -> None:
        """Start over for a new peer, who must not learn the last one's key."""
        self._described: list[Section] = []
        self._secured = self.require_srtp
        """Once encrypted, a session stays so."""

    def move(self, host: str, media_port: int, control_port: int) -> None:
        """Let the next offer name these, and change nothing else."""
        ports = {0: 0, self.media_port: media_port, self.control_port: control_port}
        self._described = [replace(s, port=ports[s.port]) for s in self._described]
        self.host, self.media_port, self.control_port = host, media_port, control_port

    def offer(self) -> str:
        """Our offer; once a session stands, what was last said, with our present terms."""
        if self._described:
            return self._write([self._renewed(section) for section in self._described])
        protocol = "RTP/SAVP" if self.require_srtp else "RTP/AVP"
        key = Key() if self.require_srtp else None
        formats = [*self.formats, *companions.retransmission_formats(self.formats, self.rtx_types)]
        formats += () if self.require_floor else companions.OFFERED_KEYS
        audio = self._audio(protocol, formats, "sendrecv", self.ptime, key)
        audio.attributes += companions.describe_nacks(formats)
        audio.attributes += [("rtcp-mux", ""), ("rtcp-xr", "rcvr-rtt=all")]
        return self._write([audio, self._offer_floor(self.media_port)])

    def accept(self, answer: str) -> Outcome:
        if not self._described:
            raise NegotiationError("There is no offer to this answer. Call offer() first.")
        theirs = sdp.parse(answer)
        floor = floor_section.find(theirs)
        outcome = self._settle(self._described, _audio_sections(theirs)[0], floor)
        return replace(
            outcome, agreement=replace(outcome.agreement, granted=floor_section.grants(floor))
        )

    def answer(self, offer: str) -> tuple[str, Outcome]:
        """Take one audio section: the first that works, and an encrypted one before others."""
        theirs = sdp.parse(offer)
        objections = []
        for audio in sorted(_audio_sections(theirs), key=lambda section: not section.crypto()):
            try:
                return self._answer_with(audio, theirs)
            except NegotiationError as error:
                objections.append(error)
        raise objections[0]

    def grant(self) -> str:
        """The answer just made, but giving the other end the floor."""
        return self._write([floor_section.granting(section, True) for section in self._described])

    def _renewed(self, section: Section) -> Section:
        if section.is_floor and section.port:
            return self._offer_floor(section.port)
        # It is for the other end to say again that it holds the call (RFC 6337, 5.3).
        lines = [("sendrecv" if n in sdp.DIRECTIONS else n, v) for n, v in section.attributes]
        return replace(section, attributes=lines)

    def _offer_floor(self, port: int) -> Section:
        return floor_section.granting(floor_section.describe(port, self.terms), self.asks_for_floor)

    def _answer_with(self, audio: Section, theirs: list[Section]) -> tuple[str, Outcome]:
        floor = floor_section.find(theirs)
        ours = []
        for section in theirs:
            if section is audio:
                ours.append(self._answer_audio(audio, is_phone=floor is None))
            elif section is floor:
                port = self.media_port if floor.port == audio.port else self.control_port
                ours.append(
                    floor_section.describe(port, floor_section.common_terms(self.terms, floor))
                )
            else:
                ours.append(Section(section.media, 0, section.protocol, section.formats[:1]))
        outcome = self._settle(ours, audio, floor)
        agreement = replace(outcome.agreement, wants_floor=floor_section.grants(floor))
        return self._write(ours), replace(outcome, agreement=agreement)

    def _answer_audio(self, offered: Section, *, is_phone: bool) -> Section:
        key = None
        if proposals := offered.crypto():
            # Our secret is kept only with its suite: a new cipher would repeat its key stream.
            kept = [k for s in self._described for k in s.crypto() if k.suite == proposals[0].suite]
            key = replace(kept[0] if kept else Key(suite=proposals[0].suite), tag=proposals[0].tag)
        formats = self._usable(offered, self.formats)
        if is_phone:
            formats += companions.key_formats(offered)
        elif self.rtx_types:
            numbers = companions.retransmission_types(offered)
            formats += companions.retransmission_formats(formats, numbers)
        direction = _OPPOSITE.get(offered.direction, offered.direction)
        ptime = offered.milliseconds("ptime") or self.ptime
        audio = self._audio(offered.protocol, formats, direction, min(ptime, MAX_PTIME), key)
        audio.attributes += companions.describe_nacks(formats, offered)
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

    def _settle(
        self, our_sections: list[Section], theirs: Section, their_floor: Section | None
    ) -> Outcome:
        ours, our_floor = _audio_sections(our_sections)[0], floor_section.find(our_sections)
        nowhere = theirs.host in ("0.0.0.0", "::")
        if (":" in theirs.host) != (":" in self.host) and not nowhere:
            raise NegotiationError(
                f"Media cannot flow between {self.host} and {theirs.host}. Use one IP version."
            )
        routes = {Channel.RTP: Route(self.media_port, (theirs.host, theirs.port))}
        if ours.get("rtcp-mux") is not None and theirs.get("rtcp-mux") is not None:
            routes[Channel.RTCP] = routes[Channel.RTP]
        else:
            routes[Channel.RTCP] = Route(self.control_port, theirs.rtcp_address())
        terms = None
        if our_floor and their_floor:
            routes[Channel.TBCP] = Route(our_floor.port, (their_floor.host, their_floor.port))
            terms = floor_section.common_terms(self.terms, their_floor)
        elif self.require_floor:
            raise NegotiationError(
                "The other end has no floor control (TBCP). Connect to a PoC server."
            )
        agreement = self._agreement(ours, theirs, terms)
        heard = theirs.direction in ("sendrecv", "recvonly") and not nowhere
        return Outcome(replace(agreement, heard=heard), routes, self._keys(ours, theirs))

    def _agreement(self, ours: Section, theirs: Section, terms: FloorTerms | None) -> Agreement:
        sending = self._usable(theirs, ours.payload_formats())
        # Their numbers should be ours; where they are not, ours count for what we receive.
        receiving = {f.payload_type: f for f in sending if str(f.payload_type) not in ours.formats}
        receiving |= {f.payload_type: f for f in self._usable(ours, self.formats)}
        rtx_sending, rtx_receiving = companions.agree_on_repair(ours, theirs, sending)
        keys = (f for section in (ours, theirs) for f in companions.key_formats(section))
        extended_reports = all("rcvr-rtt" in (s.get("rtcp-xr") or "") for s in (ours, theirs))
        asked, longest = theirs.milliseconds("ptime"), theirs.milliseconds("maxptime")
        ptime = min(asked or self.ptime, longest or MAX_PTIME, MAX_PTIME)
        # Our own clients, known by these marks, name the length that they send, and take any.
        is_our_kind = extended_reports and longest == MAX_PTIME
        exact = terms is None or (asked is not None and not is_our_kind)
        return Agreement(
            sending=tuple(sending),
            receiving=receiving,
            ptime=ptime,
            floor=terms,
            extended_reports=extended_reports,
            rtx_sending=rtx_sending,
            rtx_receiving=rtx_receiving,
            ptimes=range(ptime, ptime + 1) if exact else range((longest or MAX_PTIME) + 1),
            key_types=frozenset(key.payload_type for key in keys).difference(receiving),
        )

    def _keys(self, ours: Section, theirs: Section) -> tuple[Key, Key] | None:
        for key, candidate in itertools.product(ours.crypto(), theirs.crypto()):
            # Our own key sent back would let our own packets be replayed at us.
            reflected = key.secret in candidate.secrets.values()
            if (candidate.tag, candidate.suite) == (key.tag, key.suite) and not reflected:
                self._secured = True
                return key, candidate
        if self._secured or ours.crypto() or theirs.is_secure:
            raise NegotiationError(
                "The other end has no encryption that we can use. "
                "It needs SRTP with AES_CM_128_HMAC_SHA1_80."
            )
        return None

    def _write(self, sections: list[Section]) -> str:
        self._version += (self.host, sections) != self._written
        self._written, self._described = (self.host, sections), sections
        return sdp.write(self.host, self.session_id, self._version, sections)


def _audio_sections(sections: list[Section]) -> list[Section]:
    if found := [section for section in sections if section.is_audio and section.port]:
        return found
    raise NegotiationError("The other end takes no RTP audio from us. Try another codec.")


def _names(formats: Sequence[PayloadFormat]) -> str:
    return ", ".join(dict.fromkeys(format.codec for format in formats)) or "none that we know"
