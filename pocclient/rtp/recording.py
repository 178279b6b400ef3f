"""Turns a whole burst's packets into sound, with no clock to wait for."""

import numpy as np

from ..model import NEVER
from .decoding import NOTHING, Decoder, decode_from, recover
from .pauses import Samples
from .reception import MAX_SECONDS, Arrival, Reception

LONGEST_MADE_UP = 0.4
"""By then it has faded, and a few packets must not cost minutes of decoding."""


def record(reception: Reception, decoder: Decoder) -> Samples:
    """The whole burst on the talker's own time line, with every packet that ever came."""
    parts: list[Samples] = []
    sequence: int | None = None
    position = -NEVER
    room = round(2 * MAX_SECONDS * decoder.rate)
    while room > 0 and (packet := reception.after(sequence)):
        if sequence is not None and (gap := round((packet.start - position) * decoder.rate)) > 0:
            parts += _mend(decoder, min(gap, room), packet.lost, packet)
            room -= gap
        samples, position = decode_from(decoder, packet, position)
        parts.append(samples)
        room -= len(samples)
        sequence = packet.sequence
    return np.concatenate(parts) if parts else NOTHING


def _mend(decoder: Decoder, gap: int, lost: int, following: Arrival) -> list[Samples]:
    """`gap` samples in place of `lost` packets, of which redundancy may bring back the last."""
    longest = round(LONGEST_MADE_UP * decoder.rate)
    last = min(gap // lost, longest) if lost else 0
    made_up = min(gap - last, longest)
    parts = [np.pad(decoder.conceal(made_up), (0, gap - last - made_up))] if made_up else []
    if last:
        recovered = recover(decoder, following)
        if recovered is None:
            parts.append(decoder.conceal(last))
        else:
            parts.append(np.pad(recovered[-last:], (max(0, last - len(recovered)), 0)))
    return parts
