"""The settings that a PoC client publishes (RFC 4354)."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from ...errors import ParseError
from ..stack import documents
from ..stack.documents import add

EVENT = "poc-settings"
CONTENT_TYPE = "application/poc-settings+xml"
_NAMESPACE = "urn:oma:params:xml:ns:poc:poc-settings"


@dataclass(frozen=True)
class PocSettings:
    entity: str
    """Which of the user's devices they are for."""
    automatic: bool = False
    """Calls are answered without asking the user."""
    bars_sessions: bool = False
    bars_alerts: bool = False


def build(settings: PocSettings) -> bytes:
    root = Element("poc-settings", xmlns=_NAMESPACE)
    entity = add(root, "entity", id=settings.entity)
    sessions, alerts = str(settings.bars_sessions).lower(), str(settings.bars_alerts).lower()
    add(add(entity, "isb-settings"), "incoming-session-barring", active=sessions)
    add(add(entity, "am-settings"), "answer-mode", "automatic" if settings.automatic else "manual")
    add(add(entity, "ipab-settings"), "incoming-personal-alert-barring", active=alerts)
    return documents.write(root)


def parse(data: bytes) -> PocSettings:
    """The first entity, since a client publishes only its own. Raises ParseError."""
    entity = documents.read(data, "poc-settings").find("entity")
    if entity is None:
        raise ParseError("The poc-settings document has no entity.")
    mode = documents.text_at(entity, "am-settings/answer-mode") or ""
    return PocSettings(
        entity.get("id", "")[: documents.MAX_TEXT],
        automatic=mode.lower() == "automatic",
        bars_sessions=_is_active(entity.find("isb-settings/incoming-session-barring")),
        bars_alerts=_is_active(entity.find("ipab-settings/incoming-personal-alert-barring")),
    )


def _is_active(switch: Element | None) -> bool:
    return switch is not None and switch.get("active", "").strip().lower() in ("true", "1")
