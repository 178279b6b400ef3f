"""Who is talking, and where one incoming burst ends and the next begins."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .. import events
from ..model import NEVER, PayloadFormat, Talker
from ..rtp.delay import DelayEstimator
from ..rtp.packets import RtpPacket
from ..rtp.reception import Finish, Reception

LINGER = 0.2
"""How long, beyond the playout margin, a recording waits for packets still on their way."""
REMEMBERED = 2.0
"""How long copies of a closed burst's packets are kept from starting a new one."""
AFTERWORD_SILENCE = 1.0
"""In place of T13, for audio that comes after its burst has closed: no Idle will end it."""
SEAMLESS = 0.06
"""Too short for the floor to change hands."""
MAX_ENDED = 4


@dataclass
class Receiver:
    """A burst is handed on with its first packet, so that none is ever empty."""

    emit: Callable[[events.Event], None]
    on_burst: Callable[[Reception, RtpPacket, float], None]
    look_up: Callable[[int], Talker | None]
    end_of_media: float

    def __post_init__(self) -> None:
        self.talker: Talker | None = None
        self.delay = DelayEstimator()
        self.deadline = NEVER
        self._announced: events.Event | None = None
        self._active_at = NEVER
        self.current: Reception | None = None
        self._ended: list[Reception] = []
        self._is_afterword = False
        self._counted: list[Reception] = []
        self._lost_before = 0
        self._finish = Finish()

    @property
    def lost(self) -> int:
        return self._lost_before + sum(reception.lost for reception in self._counted)

    def taken(self, talker: Talker, participants: int | None, now: float) -> None:
        current = self.current
        if current and _is_same(talker, current):
            current.talker = talker = replace(talker, ssrc=current.ssrc)
        else:
            self._end(now)
        self.talker, self._active_at, self._is_afterword = talker, now, False
        announced = self._announced
        if not isinstance(announced, events.Taken) or not _alike(announced.talker, talker):
            self._announce(events.Taken(talker, participants))
        self._schedule()

    def idle(self, now: float) -> None:
        news = self.talker is not None or not isinstance(self._announced, events.Idle)
        self.clear(now)
        self._announced = events.Idle()
        if news:
            self.emit(self._announced)

    def clear(self, now: float) -> None:
        """Nobody else is talking: the floor is ours, or the call is over."""
        self._end(now)
        self.talker, self._announced, self._active_at = None, None, NEVER
        self._schedule()

    def admit(self, reception: Reception) -> None:
        """Count a new burst, which is to be played after the last."""
        reception.previous, self._finish = self._finish, reception.finish
        self._lost_before += sum(each.lost for each in self._counted if each.closed)
        self._counted = [*(each for each in self._counted if not each.closed), reception]

    def finish(self, reception: Reception | None, now: float) -> None:
        """The server has said that this burst is over, if not who talks next."""
        if reception is not None and reception is self.current:
            self._end(now)
            self._schedule()

    def keep_alive(self, reception: Reception, now: float) -> None:
        if reception is self.current:
            self._active_at = now

    def close(self, now: float) -> None:
        self.clear(now)
        for reception in self._ended:
            reception.sealed = True

    def receive_next(self, packet: RtpPacket, now: float) -> bool:
        """Take `packet` if it simply follows the last, as nearly all do. No timer comes nearer."""
        if self.current is None or not self.current.is_next(packet):
            return False
        self.current.add(packet, now)
        self._active_at = now
        return True

    def receive(self, packet: RtpPacket, format: PayloadFormat, now: float) -> None:
        current = self.current
        for ended in self._ended:
            if ended.is_straggler(packet) and self._add_late(ended, packet, now):
                return
        if current is None or not current.fits(packet) or current.full:
            self._begin(packet, format, now)
        else:
            current.add(packet, now)
        self._active_at = now

    def handle_timer(self, now: float) -> None:
        if now >= self._silent_at:
            if isinstance(self._announced, events.Taken):
                self.idle(now)
            else:
                self._end(now)
                self.talker, self._active_at = None, NEVER
        for reception in list(self._ended):
            reception.sealed |= now >= self._closing_time(reception)
            if now >= self._closing_time(reception) + REMEMBERED:
                self._forget(reception)
        self._schedule()

    @property
    def _silent_at(self) -> float:
        return self._active_at + (AFTERWORD_SILENCE if self._is_afterword else self.end_of_media)

    def _add_late(self, ended: Reception, packet: RtpPacket, now: float) -> bool:
        """Return False if `packet` belongs to a newer burst after all."""
        if ended.sealed or ended.full:
            return ended.has_passed(packet)
        if ended.has_passed(packet):
            ended.add(packet, now)
            return True
        if self.current is not None and self.current.has_begun_by(packet):
            return False
        ended.heard_out |= now > ended.heard_out_at
        goes_on = self.current is None and now > ended.ended_at + LINGER + self.delay.margin
        if goes_on and ended.heard_out:
            return False
        ended.add(packet, now)
        if goes_on:
            # What ended the burst was an old message that came late.
            self._ended.remove(ended)
            ended.ended_at, self.current = NEVER, ended
            self.taken(ended.talker, None, now)
        return True

    def _begin(self, packet: RtpPacket, format: PayloadFormat, now: float) -> None:
        talker = self.talker
        self._is_afterword = False
        if talker is None or not (
            talker.ssrc in (None, packet.ssrc) or self._is_renamed(packet, now)
        ):
            earlier = [ended.talker for ended in self._ended if ended.ssrc == packet.ssrc]
            self._is_afterword = bool(earlier) and talker is None and not packet.marker
            talker = earlier[-1] if earlier else self.look_up(packet.ssrc) or Talker()
        self._end(now)
        self.talker, self._active_at = replace(talker, ssrc=packet.ssrc), now
        self.current = reception = Reception(self.talker, format, packet, self.delay)
        reception.add(packet, now)
        self.admit(reception)
        self._schedule()
        self.on_burst(reception, packet, now)

    def _is_renamed(self, packet: RtpPacket, now: float) -> bool:
        """Another maker's server may change its SSRC in the middle of a talker's burst."""
        current = self.current
        is_seamless = current and not current.repairable and now < current.last_arrival + SEAMLESS
        return bool(is_seamless) and self.look_up(packet.ssrc) is None

    def _end(self, now: float) -> None:
        if self.current is not None:
            self.current.ended_at = now
            self._ended.append(self.current)
            self.current = None
            if len(self._ended) > MAX_ENDED:
                self._forget(self._ended[0])

    def _forget(self, reception: Reception) -> None:
        reception.sealed = True
        self._ended.remove(reception)

    def _announce(self, event: events.Event) -> None:
        self._announced = event
        self.emit(event)

    def _closing_time(self, reception: Reception) -> float:
        return max(reception.ended_at, reception.last_arrival) + LINGER + self.delay.margin

    def _schedule(self) -> None:
        times = [self._closing_time(r) + (REMEMBERED if r.sealed else 0) for r in self._ended]
        self.deadline = min([self._silent_at, *times])


def _is_same(talker: Talker, reception: Reception) -> bool:
    if talker.ssrc is not None:
        return talker.ssrc == reception.ssrc
    return reception.talker.uri in (None, talker.uri)


def _alike(a: Talker, b: Talker) -> bool:
    return a.uri == b.uri and (a.ssrc is None or b.ssrc is None or a.ssrc == b.ssrc)
