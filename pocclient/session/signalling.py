"""What a session asks of the signalling behind it."""

from collections.abc import Sequence
from typing import Protocol


class CallControl(Protocol):
    async def dial(self, targets: Sequence[str]) -> None: ...

    async def hang_up(self) -> None: ...

    async def alert(self, user: str, text: str) -> None:
        """Ask `user` to call us back."""

    def settings_changed(self) -> None:
        """The answer policy, or do-not-disturb, has a new value."""
