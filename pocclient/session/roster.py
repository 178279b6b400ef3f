"""Who else is in the group."""

from collections.abc import Callable, Iterable
from itertools import islice

from .. import events
from ..model import Talker

MAX_ROSTER = 1024
ROSTER_SECONDS = 60.0


class Roster:
    """The members that the server has named lately, or lists. Each change is an event.

    Media names a member by SSRC, and the signalling's list by address. Both are one member.
    """

    def __init__(self, own_ssrc: int, emit: Callable[[events.Event], None]) -> None:
        self._own_ssrc = own_ssrc
        self._emit = emit
        self._seen: dict[int, tuple[Talker, float]] = {}
        self._listed: dict[str | None, Talker] = {}

    @property
    def members(self) -> list[Talker]:
        heard = [talker for talker, _ in self._seen.values()]
        named = {talker.uri for talker in heard}
        return heard + [talker for uri, talker in self._listed.items() if uri not in named]

    def look_up(self, ssrc: int) -> Talker | None:
        return self._seen[ssrc][0] if ssrc in self._seen else None

    def remember(self, talker: Talker, now: float) -> None:
        ssrc = talker.ssrc
        if talker.anonymous:
            self.forget(ssrc or 0)
        elif ssrc in self._seen:
            self._seen[ssrc] = (talker, now)
        elif ssrc is not None and ssrc != self._own_ssrc and len(self._seen) < MAX_ROSTER:
            is_new = not self._is_only_listed(talker)
            self._seen[ssrc] = (talker, now)
            if is_new:
                self._emit(events.MemberJoined(talker))

    def forget(self, ssrc: int) -> None:
        if ssrc in self._seen:
            talker, _ = self._seen.pop(ssrc)
            if not self._is_only_listed(talker):
                self._emit(events.MemberLeft(talker))

    def expire(self, now: float) -> None:
        for ssrc, (_, seen_at) in list(self._seen.items()):
            if seen_at <= now - ROSTER_SECONDS:
                self.forget(ssrc)

    def take_list(self, talkers: Iterable[Talker]) -> None:
        """The signalling says that these, each with an address, are the others now."""
        before, present = self._listed, self.members
        self._listed = {talker.uri: talker for talker in islice(talkers, MAX_ROSTER)}
        gone = before.keys() - self._listed.keys()
        self._seen = {ssrc: seen for ssrc, seen in self._seen.items() if seen[0].uri not in gone}
        for talker in present:
            if talker.uri in gone:
                self._emit(events.MemberLeft(talker))
        known = {talker.uri for talker in present}
        for uri, talker in self._listed.items():
            if uri not in known:
                self._emit(events.MemberJoined(talker))

    def drop_list(self) -> None:
        """The list is no longer kept up to date, which says nothing of who is there."""
        self._listed = {}

    def clear(self) -> None:
        """We are the one who is gone, so nobody is said to have left."""
        self._seen.clear()
        self._listed = {}

    def _is_only_listed(self, talker: Talker) -> bool:
        return talker.uri in self._listed and all(
            other.uri != talker.uri for other, _ in self._seen.values()
        )
