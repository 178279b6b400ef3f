"""How a call is to be answered (RFC 5373), and whether it really has been (RFC 4964)."""

from dataclasses import dataclass

from ..stack.message import Message

UNCONFIRMED = ("P-Answer-State", "Unconfirmed")
"""The callee is expected to answer by itself, so the caller may start to talk."""


@dataclass(frozen=True)
class AnswerMode:
    """What a caller asks for."""

    automatic: bool
    required: bool = False
    """A callee that will not answer in this way must refuse with 403."""
    privileged: bool = False
    """It is to win over the callee's own setting. If automatic: Manual Answer Override."""

    @property
    def overrides(self) -> bool:
        return self.automatic and self.privileged

    @property
    def header(self) -> tuple[str, str]:
        value = ("Auto" if self.automatic else "Manual") + (";require" if self.required else "")
        return "Priv-Answer-Mode" if self.privileged else "Answer-Mode", value


_OLDER_MODES = {
    "auto": AnswerMode(automatic=True),
    "automatic": AnswerMode(automatic=True),
    "manual": AnswerMode(automatic=False),
    "mao": AnswerMode(automatic=True, privileged=True),
}


def mode_of(message: Message, *, privileged: bool = True) -> AnswerMode | None:
    """What `message` asks for. With `privileged` off, as if it did not ask for privilege."""
    for name in ("Priv-Answer-Mode", "Answer-Mode") if privileged else ("Answer-Mode",):
        mode, *parameters = _words(message, name)
        if mode in ("auto", "manual"):
            return AnswerMode(mode == "auto", "require" in parameters, name != "Answer-Mode")
    older = _OLDER_MODES.get(_words(message, "P-Alerting-Mode")[0])
    return older if older and (privileged or not older.privileged) else None


def is_unconfirmed(message: Message) -> bool:
    return _words(message, "P-Answer-State")[0] == "unconfirmed"


def _words(message: Message, name: str) -> list[str]:
    return [word.strip() for word in (message.headers.get(name) or "").lower().split(";")]
