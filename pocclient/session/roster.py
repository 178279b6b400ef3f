"""Who else is in the group."""

from collections.abc import Callable

from .. import events
from ..model import Talker

MAX_ROSTER = 1024
ROSTER_SECONDS = 60.0


class Roster:
    """The members that the server has named lately. Each change is an event."""

    def __init__(self, own_ssrc: int, emit: Callable[[events.Event], None]) -> None:
        self._own_ssrc = own_ssrc
        self._emit = emit
        self._seen: dict[int, tuple[Talker, float]] = {}

    @property
    def members(self) -> list[Talker]:
        return [talker for talker, _ in self._seen.values()]

    def look_up(self, ssrc: int) -> Talker | None:
        return self._seen[ssrc][0] if ssrc in self._seen else None

    def remember(self, talker: Talker, now: float) -> None:
        ssrc = talker.ssrc
        if talker.anonymous:
            self.forget(ssrc or 0)
        elif ssrc in self._seen:
            self._seen[ssrc] = (talker, now)
        elif ssrc is not None and ssrc != self._own_ssrc and len(self._seen) < MAX_ROSTER:
            self._seen[ssrc] = (talker, now)
            self._emit(events.MemberJoined(talker))

    def forget(self, ssrc: int) -> None:
        if ssrc in self._seen:
            self._emit(events.MemberLeft(self._seen.pop(ssrc)[0]))

    def expire(self, now: float) -> None:
        for ssrc, (_, seen_at) in list(self._seen.items()):
            if seen_at <= now - ROSTER_SECONDS:
                self.forget(ssrc)

    def clear(self) -> None:
        """We are the one who is gone, so nobody is said to have left."""
        self._seen.clear()
