"""A listener's search for what it has missed: holes in a burst, its ends, and whole bursts."""

from collections.abc import Callable
from dataclasses import dataclass

from ..model import NEVER, PayloadFormat, Talker
from ..rtp.notices import MAX_SETTLED, Span
from ..rtp.packets import Nack, RtpPacket, wrapped
from ..rtp.reception import Reception
from ..rtp.repair import resender
from ..rtp.repair.requester import MAX_MISSING, Path, Requester
from .receiver import Receiver

PATIENCE = 6.0
"""With no word about a burst for this long, it closes. Its rest may still come as a late burst."""
REMEMBERED = 120.0
"""Longer than the server's history, so that nothing is fetched twice."""
MAX_OPEN = 8
MAX_CLOSED = 256
FRESH = 1.0
OVERTAKEN = 0.1
"""The word that a short burst has ended may come this much before the burst itself."""


@dataclass(eq=False)
class _Piece:
    """A run of one source's packets that makes one burst for the application."""

    ssrc: int
    gaps: Requester
    reception: Reception | None = None
    missed: Span | None = None
    """Set if it was said while we were out of reach."""
    ended: bool = False
    began: float = 0.0


@dataclass(frozen=True)
class _Heard:
    ssrc: int
    lowest: int
    highest: int
    at: float


class Recovery:
    """Keeps track of which packets of each source we have had, so that none is played twice."""

    def __init__(self, receiver: Receiver, on_late: Callable[[Reception], None]) -> None:
        self.has_spans = False
        """The server tells where bursts begin and end."""
        self.deadline = NEVER
        self.repaired = 0
        self.path = Path()
        self._receiver = receiver
        self._on_late = on_late
        self._open: list[_Piece] = []
        self._heard: list[_Heard] = []
        self._unfollowed: list[Reception] = []
        self._live: Span | None = None
        self._live_until = -NEVER
        self._settled: dict[int, None] = {}
        self._waiting: dict[int, tuple[Span, float]] = {}
        """Bursts that have ended and of which we may lack something, with when they began."""

    def take_settled(self) -> tuple[int, ...]:
        settled, self._settled = tuple(self._settled)[:MAX_SETTLED], {}
        return settled

    def note_unfollowed(self, reception: Reception, now: float) -> None:
        """A burst has begun before we know whether the server repairs."""
        self._forget_sealed(now)
        self._unfollowed.append(reception)

    def welcome(self, now: float) -> None:
        """The server tells spans, which will also name what we have heard already."""
        self.has_spans = True
        self._forget_sealed(now)
        while self._unfollowed:
            self.follow(self._unfollowed.pop(0), now, head_known=True)

    def follow(self, reception: Reception, now: float, *, head_known: bool) -> None:
        """Ask for whatever this live burst lacks, from now on."""
        known = head_known or not self.has_spans
        gaps = Requester(reception.lowest, self.path, now, head_known=known)
        reception.mend_with(gaps)
        for number in sorted(reception.packets):
            gaps.arrived(number, now)
        gaps.tail_known = not self.has_spans
        self._open.append(_Piece(reception.ssrc, gaps, reception))
        if len(self._open) > MAX_OPEN:
            self._close(self._open[0], now)
        if span := self._announced(reception.ssrc, now):
            self._place(span, now)
            gaps.hear(now, has_all=False)
        self._schedule()

    def receive(self, packet: RtpPacket, format: PayloadFormat, now: float) -> None:
        """Take a packet that came by itself."""
        number, current = packet.sequence_number, self._receiver.current
        for piece in self._open:
            is_over = piece.missed or piece.reception is not current
            if is_over and piece.ssrc == packet.ssrc and _holds(piece, number):
                if piece.gaps.lacks(number):
                    self._add(piece, packet, format, now, resent=False)
                break
        else:
            if not self._was_heard(packet):
                self._receiver.receive(packet, format, now)
        self._schedule()

    def receive_resent(self, resent: RtpPacket, format: PayloadFormat, now: float) -> None:
        number, ssrc = resender.original_number(resent), resender.companion(resent.ssrc)
        # Other servers choose their SSRC freely, and then what we asked for tells (RFC 4588, 5.3).
        pieces = [piece for piece in self._open if piece.ssrc == ssrc or not self.has_spans]
        if piece := next((piece for piece in pieces if piece.gaps.lacks(number)), None):
            packet = resender.restore(resent, format.payload_type, piece.ssrc)
            self._add(piece, packet, format, now, resent=True)
        elif self._announced(ssrc, now) and not pieces:
            # All of it so far was lost on the talker's side.
            self.receive(resender.restore(resent, format.payload_type, ssrc), format, now)
        elif (piece := self._extended_by(ssrc, number)) is not None:
            packet = resender.restore(resent, format.payload_type, ssrc)
            self._add(piece, packet, format, now, resent=True)
        self._schedule()

    def note_span(self, span: Span, now: float) -> None:
        if span.ended:
            self._live = None if self._live and self._live.burst == span.burst else self._live
            if len(self._waiting) < MAX_CLOSED:
                self._waiting[span.burst] = (span, now - span.age)
        elif span.burst not in self._waiting:
            self._live, self._live_until = span, now + FRESH
        self._place(span, now)
        for _, _, piece in self._within(span):
            if piece is not None:
                piece.gaps.hear(now, has_all=span.ended)
        self._settle(now)
        self._schedule()

    def note_gone(self, gone: Nack, now: float) -> None:
        for piece in self._open:
            if piece.ssrc == gone.source:
                piece.gaps.abandon(gone.numbers)
        self._schedule()

    def due(self, now: float) -> list[Nack]:
        for piece in list(self._open):
            if now >= _closing_time(piece):
                self._close(piece, now)
        nacks = [Nack(p.ssrc, numbers) for p in self._open if (numbers := p.gaps.due(now))]
        self._settle(now)
        self._schedule()
        return nacks

    def close(self, now: float) -> None:
        """The call is over, or the server lost. What is missing is asked for when it says more."""
        self._live = None
        self._waiting.clear()
        for piece in list(self._open):
            self._close(piece, now)
        self._schedule()

    def _announced(self, ssrc: int, now: float) -> Span | None:
        live = self._live
        return live if live and live.ssrc == ssrc and now < self._live_until else None

    def _place(self, span: Span, now: float) -> None:
        """Give each packet of `span` that we lack to the burst beside it, or to a late one."""
        before: _Piece | None = None
        cursor, last = 0, wrapped(span.last - span.first, 16)
        for start, end, piece in self._within(span):
            if start > cursor and before is not None:
                _extend(before, span.first + cursor, span.first + start - 1, now)
            elif start > cursor and piece is not None:
                _extend(piece, span.first + cursor, span.first + start - 1, now)
            elif start > cursor:
                self._fetch(span, cursor, start - 1, now)
            if before is not None:
                self._end(before, now)
            before, cursor = piece, max(cursor, end + 1)
        if cursor <= last and before is not None:
            _extend(before, span.first + cursor, span.first + last, now)
        elif cursor <= last:
            self._fetch(span, cursor, last, now)
        if span.ended and before is not None and cursor <= last + 1:
            self._end(before, now)

    def _within(self, span: Span) -> list[tuple[int, int, _Piece | None]]:
        """What we have of `span`, in order, counted from its first packet."""
        last = wrapped(span.last - span.first, 16) if span.ended else MAX_MISSING
        runs: list[tuple[int, int, _Piece | None]]
        runs = [(h.lowest, h.highest, None) for h in self._heard if h.ssrc == span.ssrc]
        runs += [(p.gaps.lowest, p.gaps.highest, p) for p in self._open if p.ssrc == span.ssrc]
        found = []
        for lowest, highest, piece in runs:
            end = wrapped(highest - span.first, 16)
            if end >= 0 and (start := end - (highest - lowest)) <= last:
                found.append((start, end, piece))
            elif end < 0 and piece is not None and not piece.gaps.tail_known:
                self._receiver.finish(piece.reception, piece.gaps.heard_at)
        return sorted(found, key=lambda run: run[0])

    def _fetch(self, span: Span, start: int, end: int, now: float) -> None:
        """Ask for a part of `span` as a late burst; one at a time, so that they come in order."""
        if span.burst not in self._waiting or any(piece.missed for piece in self._open):
            return
        first = (span.first + start) % 2**16
        gaps = Requester(first, self.path, now, head_known=True)
        gaps.tail_known = True
        gaps.cover(first, first + end - start, now + OVERTAKEN)
        span, began = self._waiting[span.burst]
        self._open.append(_Piece(span.ssrc, gaps, missed=span, ended=True, began=began))

    def _end(self, piece: _Piece, now: float) -> None:
        piece.ended = piece.gaps.tail_known = True
        self._receiver.finish(piece.reception, now)

    def _extended_by(self, ssrc: int, number: int) -> _Piece | None:
        """The live burst, if this packet comes after all that we know of it."""
        for piece in self._open:
            is_live = piece.ssrc == ssrc and piece.reception is self._receiver.current
            if is_live and piece.reception and piece.gaps.unwrap(number) > piece.gaps.highest:
                return piece
        return None

    def _add(
        self, piece: _Piece, packet: RtpPacket, format: PayloadFormat, now: float, *, resent: bool
    ) -> None:
        self.repaired += resent
        if piece.reception is not None:
            piece.reception.add(packet, now, resent=resent)
            self._receiver.keep_alive(piece.reception, now)
        elif piece.missed is not None:
            talker = piece.missed.talker or Talker(ssrc=piece.ssrc)
            reception = piece.reception = Reception(talker, format, packet, self._receiver.delay)
            reception.mend_with(piece.gaps)
            reception.late = resent
            reception.ended_at, reception.sealed = now, True
            reception.add(packet, now, resent=resent)
            self._receiver.admit(reception)
            reception.age = now - piece.began
            self._on_late(reception)

    def _was_heard(self, packet: RtpPacket) -> bool:
        current = self._receiver.current
        if current is not None and current.has_begun_by(packet):
            return False
        return self.has_spans and any(
            heard.ssrc == packet.ssrc
            and 0 <= wrapped(heard.highest - packet.sequence_number, 16) < MAX_MISSING
            for heard in self._heard
        )

    def _close(self, piece: _Piece, now: float) -> None:
        gaps, reception = piece.gaps, piece.reception
        self._open.remove(piece)
        if gaps.missing and self.has_spans:
            # The link is down. Once it is back, the end can be fetched as a late burst.
            while gaps.highest in gaps.missing:
                gaps.highest -= 1
            self._waiting.clear()
        if gaps.highest >= gaps.lowest:
            self._remember(_Heard(piece.ssrc, gaps.lowest, gaps.highest, now))
        if reception is not None:
            reception.stop_mending()
        if reception is not None and self.has_spans:
            self._receiver.finish(reception, now)
            reception.sealed = True

    def _forget_sealed(self, now: float) -> None:
        for each in [each for each in self._unfollowed if each.sealed]:
            self._unfollowed.remove(each)
            self._remember(_Heard(each.ssrc, each.lowest, each.highest, now))

    def _remember(self, heard: _Heard) -> None:
        recent = (each for each in self._heard[1 - MAX_CLOSED :] if each.at > heard.at - REMEMBERED)
        self._heard = [*recent, heard]

    def _settle(self, now: float) -> None:
        """Begin on the next missed burst, and note those that we need nothing more of."""
        for span, _ in list(self._waiting.values()):
            self._place(span, now)
            runs = self._within(span)
            if any(piece and piece.missed for _, _, piece in runs):
                return
            had = sum(end - start + 1 for start, end, piece in runs if piece is None)
            if had > wrapped(span.last - span.first, 16) and not any(run[2] for run in runs):
                del self._waiting[span.burst]
                if len(self._settled) < MAX_CLOSED:
                    self._settled[span.burst] = None

    def _schedule(self) -> None:
        times = [min(piece.gaps.deadline, _closing_time(piece)) for piece in self._open]
        self.deadline = min(times, default=NEVER)


def _holds(piece: _Piece, number: int) -> bool:
    return piece.gaps.lowest <= piece.gaps.unwrap(number) <= piece.gaps.highest


def _extend(piece: _Piece, first: int, last: int, now: float) -> None:
    start = piece.gaps.unwrap(first)
    piece.gaps.cover(start, start + last - first, now)


def _closing_time(piece: _Piece) -> float:
    return piece.gaps.heard_at + (0.0 if piece.ended and piece.gaps.complete else PATIENCE)
