"""The type-length-value parts of a message: SDES items and numbered fields."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import ParseError
from .messages import WithFields
from .values import Priority

CNAME = 1
NAME = 2
MAX_TEXT = 255


class Field(NamedTuple):
    """A numbered field. One without a `size` holds text."""

    attribute: str
    size: int | None
    allowed: range = range(1 << 64)
    convert: Callable[[int], object] = int


# In sending order: the text field goes last, so that the others stay on word boundaries.
FIELDS = {
    101: Field("stop_talking", 2),
    100: Field("participants", 2),
    102: Field("priority", 2, range(1, 4), Priority),
    103: Field("timestamp", 8),
    104: Field("alert_margin", 2),
    105: Field("privacy", 2, range(2), bool),
    108: Field("restricted", 2, range(2), bool),
    106: Field("anonymous_identity", None),
}


def encode_text(text: str) -> bytes:
    """UTF-8 of at most 255 bytes, cut on a character boundary."""
    return text.encode(errors="replace")[:MAX_TEXT].decode(errors="ignore").encode()


def pad(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def write_item(kind: int, text: str) -> bytes:
    value = encode_text(text)
    return bytes((kind, len(value))) + value


def read_item(body: bytes, start: int, kind: int) -> tuple[str | None, int]:
    """Return the text of the `kind` item at `start` and its end, or None and `start`."""
    at = len(body) - len(body[start:].lstrip(b"\0"))
    if at + 2 > len(body) or body[at] != kind or at + 2 + body[at + 1] > len(body):
        return None, start
    end = at + 2 + body[at + 1]
    return body[at + 2 : end].decode(errors="replace"), end


def require_item(body: bytes, start: int, kind: int, what: str) -> tuple[str, int]:
    text, end = read_item(body, start, kind)
    if text is None:
        raise ParseError(f"the {what} is missing or cut short")
    return text, end


def write_fields(message: WithFields) -> bytes:
    data = b""
    for number, field in FIELDS.items():
        value = getattr(message, field.attribute, None)
        if value is None:
            continue
        if field.size is None:
            data += write_item(number, value)
        elif int(value) in field.allowed:
            data += bytes((number, field.size)) + int(value).to_bytes(field.size)
        else:
            raise ValueError(f"{field.attribute} cannot be {value}")
    return data


def read_fields(body: bytes, start: int, message: type[WithFields]) -> dict[str, Any]:
    """Return the fields from `start` on, as keyword arguments for `message`."""
    # Some senders pad after SDES items and some do not, and padding may hold anything:
    # take the reading that makes more sense, and the padded one when in doubt.
    found = max(_scan(body, start + -start % 4), _scan(body, start), key=len)
    wanted = {field.name for field in dataclasses.fields(message)}
    return {attribute: value for attribute, value in found.items() if attribute in wanted}


def _scan(body: bytes, at: int) -> dict[str, object]:
    found: dict[str, object] = {}
    while at + 2 <= len(body):
        number, size = body[at], body[at + 1]
        if number == 0:
            at += 1
            continue
        value = body[at + 2 : at + 2 + size]
        at += 2 + size
        field = FIELDS.get(number)
        if field is None or len(value) < size:
            continue
        if field.size is None:
            found.setdefault(field.attribute, value.decode(errors="replace"))
        elif size == field.size and (integer := int.from_bytes(value)) in field.allowed:
            found.setdefault(field.attribute, field.convert(integer))
    return found
