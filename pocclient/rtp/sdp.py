"""Session descriptions, as far as PoC needs them. aiortc's parser rejects the TBCP section."""

import ipaddress
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ..errors import ParseError
from ..model import PayloadFormat
from .srtp import Key

MAX_LENGTH = 16384
MAX_SECTIONS = 16
DIRECTIONS = ("sendrecv", "sendonly", "recvonly", "inactive")
_PROFILES = ("RTP/AVP", "RTP/AVPF", "RTP/SAVP", "RTP/SAVPF")
_STATIC_TYPES = {0: "PCMU/8000", 8: "PCMA/8000", 9: "G722/8000"}
_LOWER_CASE = ("opus", "rtx", "telephone-event")
_MEDIA_LINE = re.compile(r"([\w-]+)\s+(\d{1,5})(?:/\d+)?\s+([\w/.-]+)((?:\s+[!-~]+)*)", re.ASCII)
_RTPMAP = re.compile(r"([\w.-]+)(?:/(\d{1,6})(?:/(\d))?)?/?", re.ASCII)
_PARAMETER = re.compile(r"([\w-]+)(?: ?= ?([\w, ]+))?", re.ASCII)
_SEPARATOR = re.compile(r";|[ ,](?=[a-z][\w-]* ?=)", re.ASCII | re.I)
"""Some write a space or a comma for the semicolon. Missing `octet-align` would make noise."""


@dataclass
class Section:
    """An `m=` line and what belongs to it. Session-level values are already folded in."""

    media: str
    port: int
    protocol: str
    formats: list[str]
    host: str = ""
    attributes: list[tuple[str, str]] = field(default_factory=list)

    @property
    def is_audio(self) -> bool:
        return self.media == "audio" and self.protocol.upper() in _PROFILES

    @property
    def is_secure(self) -> bool:
        """Whether the profile demands SRTP. Others may still offer a key."""
        return self.protocol.upper().startswith("RTP/SAVP")

    @property
    def is_floor(self) -> bool:
        return self.media == "application" and self.formats[0].upper() == "TBCP"

    @property
    def direction(self) -> str:
        return next((name for name, _ in self.attributes if name in DIRECTIONS), "sendrecv")

    def get(self, name: str) -> str | None:
        return next((value for key, value in self.attributes if key == name), None)

    def milliseconds(self, name: str) -> int | None:
        match = re.fullmatch(r"([0-9]{1,4})(\.[0-9]*)?", self.get(name) or "")
        return int(match[1]) or None if match else None

    def crypto(self) -> list[Key]:
        lines = (value for name, value in self.attributes if name == "crypto")
        return [key for line in lines if (key := Key.parse(line))]

    def parameters(self, format: str) -> dict[str, str]:
        """The fmtp of `format`. Only tame values come through, since some are echoed."""
        text = " ".join(";".join(self._about("fmtp", format)).replace('"', "").split())
        matches = (_PARAMETER.fullmatch(part.strip(" ,")) for part in _SEPARATOR.split(text))
        return {match[1].lower(): match[2] or "1" for match in matches if match}

    def payload_formats(self) -> list[PayloadFormat]:
        """The mono formats, and Opus, which always claims two channels. A missing rate is 0."""
        found = []
        for format in dict.fromkeys(self.formats):
            # 64 to 95 would be mistaken for RTCP on a shared port.
            if not re.fullmatch("[0-9]{1,3}", format) or not (
                int(format) < 64 or 96 <= int(format) < 128
            ):
                continue
            rtpmap = next(self._about("rtpmap", format), _STATIC_TYPES.get(int(format), ""))
            match = _RTPMAP.fullmatch(rtpmap)
            if match and (match[3] in (None, "1") or match[1].lower() == "opus"):
                parameters = self.parameters(format)
                found.append(
                    PayloadFormat(match[1].lower(), int(format), int(match[2] or 0), parameters)
                )
        return found

    def rtcp_address(self) -> tuple[str, int]:
        """Where RTCP goes if it does not share the audio's port (RFC 3605)."""
        port, _, connection = (self.get("rtcp") or "").partition(" ")
        host = _parse_host(connection) if connection.strip() else self.host
        return host, _parse_port(port or str(self.port + 1))

    def _about(self, name: str, format: str) -> Iterator[str]:
        for key, value in self.attributes:
            words = value.split(None, 1)
            if key == name and len(words) == 2 and words[0].upper() == format.upper():
                yield words[1].strip()


def parse(text: str) -> list[Section]:
    """Raises ParseError, naming the line."""
    if len(text) > MAX_LENGTH:
        raise ParseError(f"The SDP is over the limit of {MAX_LENGTH} characters.")
    lines = [line.strip() for line in re.split("\r\n|\r|\n", text.strip("\ufeff\0"))]
    if next(filter(None, lines), None) != "v=0":
        raise ParseError("This is not SDP: it must start with v=0.")
    session = current = Section("", 0, "", [])
    sections: list[Section] = []
    for number, line in enumerate(lines, start=1):
        kind, _, value = line.partition("=")
        try:
            if kind == "m":
                current = _parse_media(value.strip(), session.host)
                sections.append(current)
            elif kind == "c":
                current.host = _parse_host(value)
            elif kind == "a":
                name, _, rest = value.partition(":")
                current.attributes.append((name.strip().lower(), rest.strip()))
        except ParseError as error:
            raise ParseError(f"Line {number} of the SDP is wrong: {error}") from None
    if len(sections) > MAX_SECTIONS:
        raise ParseError(f"The SDP has more than {MAX_SECTIONS} media sections.")
    for section in sections:
        section.attributes += session.attributes
        if section.port and not section.host:
            raise ParseError(f"The SDP gives no address (c=) for its {section.media} section.")
    return sections


def write(host: str, session_id: int, version: int, sections: list[Section]) -> str:
    connection = f"IN IP{6 if ':' in host else 4} {host}"
    lines = ["v=0", f"o=- {session_id} {version} {connection}", "s=-", f"c={connection}", "t=0 0"]
    for section in sections:
        formats = " ".join(section.formats)
        lines.append(f"m={section.media} {section.port} {section.protocol} {formats}")
        lines += [f"a={name}:{value}".removesuffix(":") for name, value in section.attributes]
    return "\r\n".join(lines) + "\r\n"


def describe_format(format: PayloadFormat) -> list[tuple[str, str]]:
    """The rtpmap and fmtp attributes of `format`."""
    name = format.codec if format.codec in _LOWER_CASE else format.codec.upper()
    channels = "/2" if format.codec == "opus" else ""
    attributes = [("rtpmap", f"{format.payload_type} {name}/{format.clock_rate}{channels}")]
    if format.parameters:
        attributes.append(describe_parameters(str(format.payload_type), format.parameters))
    return attributes


def describe_parameters(format: str, parameters: Mapping[str, object]) -> tuple[str, str]:
    return "fmtp", f"{format} " + "; ".join(f"{key}={value}" for key, value in parameters.items())


def _parse_media(value: str, host: str) -> Section:
    match = _MEDIA_LINE.fullmatch(value)
    # Some leave out the formats of a section that they decline.
    if match is None or not (match[4] or match[2] == "0"):
        raise ParseError("m= needs a medium, a port, a protocol and formats.")
    formats = match[4].split() or ["0"]
    return Section(match[1].lower(), _parse_port(match[2]), match[3], formats, host)


def _parse_port(text: str) -> int:
    if not re.fullmatch("[0-9]{1,5}", text) or int(text) > 0xFFFF:
        raise ParseError(f"{text[:20]!r} is not a port.")
    return int(text)


def _parse_host(value: str) -> str:
    try:
        _, _, address = value.split()
        return str(ipaddress.ip_address(address.partition("/")[0].partition("%")[0].strip("[]")))
    except ValueError:
        raise ParseError("an address must be numeric, as in IN IP4 192.0.2.1.") from None
