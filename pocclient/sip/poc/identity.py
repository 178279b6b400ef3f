"""Who a message is from, by the word of a proxy or server (RFC 3325)."""

import contextlib

from ..stack import syntax
from ..stack.fields import Address
from ..stack.message import Message

HEADER = "P-Asserted-Identity"


def asserted_in(message: Message) -> Address | None:
    """A SIP address rather than a telephone number. Ask only of a peer that is trusted."""
    found = []
    for value in syntax.values(message, HEADER):
        with contextlib.suppress(ValueError):
            found.append(Address.parse(value))
    return min(found, key=lambda address: not address.uri.host, default=None)
