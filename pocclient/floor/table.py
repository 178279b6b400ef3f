"""Every transition of the client floor machine. A pair that is not listed is ignored."""

from enum import Enum
from typing import NamedTuple

from ..model import State


class Input(Enum):
    """What can happen to the machine. The values label the state diagram."""

    PRESS = "press"
    BARRED_PRESS = "press while barred"  # T12 runs, or we may only listen
    RELEASE = "release"
    GRANTED = "Granted"
    DENY = "Deny"
    TAKEN = "Taken"
    TAKEN_NO_QUEUE = "Taken (no queuing)"
    IDLE = "Idle"
    REVOKE = "Revoke"
    REVOKE_AND_WAIT = "Revoke (retry-after)"
    REPEATED_IDLE = "Idle again and again"
    AUDIO = "another's audio"
    QUEUED = "queued"
    NOT_QUEUED = "not queued"
    TICK = "tick"  # T10, T11, the queue poll or the alert margin, by state
    EXPIRED = "time-out"  # the state has lasted as long as it may
    RESET = "reset"  # the server is lost, or the call is over


class Row(NamedTuple):
    """In `state`, any of `inputs` runs the FloorMachine methods in `actions` and leads to `to`."""

    state: State
    inputs: tuple[Input, ...]
    actions: tuple[str, ...]
    to: State


FREE = State.NO_PERMISSION
ASKING = State.PENDING_REQUEST
IN_QUEUE = State.QUEUED
OFFERED = State.OFFERED
TALKING = State.HAS_PERMISSION
RELEASING = State.PENDING_RELEASE
STATES = (FREE, ASKING, IN_QUEUE, OFFERED, TALKING, RELEASING)

On = Input
_TAKEN = (Input.TAKEN, Input.TAKEN_NO_QUEUE)
_REVOKE = (Input.REVOKE, Input.REVOKE_AND_WAIT)

# fmt: off
ROWS = (
    Row(FREE,      (On.PRESS,),                          ("begin_request", "request"),   ASKING),
    Row(FREE,      (On.BARRED_PRESS,),                   ("report_denied",),             FREE),
    Row(FREE,      (On.GRANTED,),                        ("report_offer",),              OFFERED),
    Row(FREE,      _REVOKE,                              ("disown",),                    FREE),

    Row(ASKING,    (On.GRANTED,),                        ("begin_talking",),             TALKING),
    Row(ASKING,    (On.DENY, On.TAKEN_NO_QUEUE),         ("report_denied",),             FREE),
    Row(ASKING,    (On.QUEUED,),                         ("report_position",),           IN_QUEUE),
    Row(ASKING,    (On.TICK,),                           ("request",),                   ASKING),
    Row(ASKING,    (On.EXPIRED, On.RESET),               ("report_cancelled",),          FREE),
    Row(ASKING,    (On.RELEASE,),                        ("report_cancelled", "let_go"), RELEASING),
    Row(ASKING,    (On.REVOKE,),                         ("disown", "request"),          ASKING),
    Row(ASKING,    (On.REVOKE_AND_WAIT,),                ("report_denied", "let_go"),    RELEASING),

    Row(IN_QUEUE,  (On.GRANTED,),                        ("begin_talking",),             TALKING),
    Row(IN_QUEUE,  (On.QUEUED,),                         ("report_position",),           IN_QUEUE),
    Row(IN_QUEUE,  (On.PRESS,),                          ("change_priority",),           IN_QUEUE),
    Row(IN_QUEUE,  (On.TICK,),                           ("poll",),                      IN_QUEUE),
    Row(IN_QUEUE,  (On.DENY,),                           ("report_denied",),             FREE),
    Row(IN_QUEUE,  (On.NOT_QUEUED, On.IDLE),             ("report_cancelled",),          FREE),
    Row(IN_QUEUE,  (On.RESET,),                          ("report_cancelled",),          FREE),
    Row(IN_QUEUE,  (On.RELEASE, On.EXPIRED),             ("report_cancelled", "let_go"), RELEASING),
    Row(IN_QUEUE,  (On.REVOKE,),                         ("disown", "request"),          IN_QUEUE),
    Row(IN_QUEUE,  (On.REVOKE_AND_WAIT,),                ("report_denied", "let_go"),    RELEASING),

    Row(OFFERED,   (On.PRESS, On.BARRED_PRESS),          ("begin_talking",),             TALKING),
    Row(OFFERED,   (On.RELEASE, On.EXPIRED, *_REVOKE),   ("end_offer", "let_go"),        RELEASING),
    Row(OFFERED,   (*_TAKEN, On.IDLE, On.RESET),         ("end_offer",),                 FREE),

    Row(TALKING,   (On.TICK,),                           ("report_time_left",),          TALKING),
    Row(TALKING,   (On.RELEASE,),                        ("report_released", "let_go"),  RELEASING),
    Row(TALKING,   (*_REVOKE, *_TAKEN, On.EXPIRED),      ("report_revoked", "let_go"),   RELEASING),
    Row(TALKING,   (On.REPEATED_IDLE,),                  ("report_revoked", "let_go"),   RELEASING),
    Row(TALKING,   (On.RESET,),                          ("report_revoked",),            FREE),

    Row(RELEASING, (On.TICK,),                           ("resend_release",),            RELEASING),
    Row(RELEASING, (On.PRESS,),                          ("remember_press",),            RELEASING),
    Row(RELEASING, (On.BARRED_PRESS,),                   ("report_denied",),             RELEASING),
    Row(RELEASING, (On.RELEASE,),                        ("forget_press",),              RELEASING),
    Row(RELEASING, (On.IDLE, *_TAKEN, On.EXPIRED),       (),                             FREE),
    Row(RELEASING, (On.AUDIO,),                          (),                             FREE),
    Row(RELEASING, (On.RESET,),                          ("forget_press",),              FREE),
)
# fmt: on

TABLE = {(row.state, cause): row for row in ROWS for cause in row.inputs}


def diagram() -> str:
    """The table as a Mermaid state diagram."""
    arrows: dict[tuple[State, State], list[str]] = {}
    for row in ROWS:
        arrows.setdefault((row.state, row.to), []).extend(cause.value for cause in row.inputs)
    lines = ["stateDiagram-v2", f"    [*] --> {FREE.value}"]
    lines += [f"    {a.value} --> {b.value}: {', '.join(why)}" for (a, b), why in arrows.items()]
    return "\n".join(lines)
