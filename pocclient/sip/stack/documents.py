"""XML from the network: bounded in size and depth, and with no DTD, so with no entities."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import DefusedXMLParser

from ...errors import ParseError
from ...model import printable

MAX_BYTES = 1 << 18
MAX_DEPTH = 16
MAX_TEXT = 255


class _ShallowBuilder(ElementTree.TreeBuilder):
    """Stops at the first element that is too deep, and drops namespaces, which peers misspell."""

    _depth = 0

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def read(data: bytes, root_name: str) -> Element:
    """The document's root, which must be `root_name`. Raises ParseError."""
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES} bytes")
        parser = DefusedXMLParser(target=_ShallowBuilder(), forbid_dtd=True)
        parser.feed(data.lstrip(b" \t\r\n"))
        root: Element = parser.close()
        if root.tag != root_name:
            raise ValueError("it is another kind of document")
    except (ValueError, LookupError, ElementTree.ParseError) as error:
        why = printable(str(error))[:MAX_TEXT]
        raise ParseError(f"The {root_name} document cannot be read: {why}") from None
    return root


def text_at(parent: Element, path: str) -> str | None:
    return (parent.findtext(path) or "").strip()[:MAX_TEXT] or None


def add(parent: Element, tag: str, text: str | None = None, **attributes: str) -> Element:
    """Append an element. Control characters are replaced, since XML cannot carry them."""
    child = ElementTree.SubElement(parent, tag, {k: printable(v) for k, v in attributes.items()})
    child.text = printable(text) if text else None
    return child


def write(root: Element) -> bytes:
    declaration = '<?xml version="1.0" encoding="UTF-8"?>\n'
    return (declaration + ElementTree.tostring(root, "unicode")).encode()
