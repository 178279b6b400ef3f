"""The pre-established session: on standby until a Connect, in a call until a Disconnect."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from .. import events, tbcp
from ..model import ANONYMOUS_URI, NEVER, Call, Talker
from ..tbcp import AckReason, Subtype
from .timers import Timers

logger = logging.getLogger(__name__)

Answer = Literal["accept", "busy", "refuse", "ask"]
AnswerPolicy = Answer | Callable[[Call], Answer]
AnswerMode = Literal["auto", "manual"]
ANSWERS = get_args(Answer)

_REASONS = {"accept": AckReason.ACCEPTED, "busy": AckReason.BUSY, "refuse": AckReason.NOT_ACCEPTED}
_REPEAT_WINDOW = 5.0
"""A Connect for a refused call is a repeat if it comes this soon after the last one."""


@dataclass
class StandbyMachine:
    """Answers Connect and Disconnect according to the application's policy."""

    ssrc: int
    send: Callable[[tbcp.Message], None]
    emit: Callable[[events.Event], None]
    policy: AnswerPolicy
    dispatch_capable: bool
    timers: Timers
    do_not_disturb: bool = False

    def __post_init__(self) -> None:
        self.call: Call | None = None
        """The call that is ringing or connected."""
        self.connected = False
        self.calling = False
        """The server has agreed to set up a call for us, so the next one needs no answer."""
        self.held: deque[tbcp.Connect] | None = None
        """While we wait for that agreement, a Connect may be ours or somebody else's."""
        self.demand: AnswerMode | None = None
        """How the next caller insists on being answered, if at all (RFC 5373)."""
        self.pressed = False
        """The call that we are making was started by a press, so it asks for the floor."""
        self.deadline = NEVER
        self._reply: Callable[[AckReason], None] = self._acknowledge
        self._refused: tuple[Call, AckReason, float] | None = None

    def receive(self, message: tbcp.Connect | tbcp.Disconnect, now: float) -> None:
        if isinstance(message, tbcp.Disconnect):
            self.send(tbcp.Ack(self.ssrc, Subtype.DISCONNECT))
            self._refused = None
            self.hang_up()
            return
        if self.held is not None:
            self.held.append(message)
            return
        call = self._describe(message)
        if self.call is not None:
            if not _same(call, self.call):
                self._acknowledge(AckReason.BUSY)
            elif self.connected:
                self._acknowledge(AckReason.ACCEPTED)
        elif self._refused and _same(call, self._refused[0]) and now < self._refused[2]:
            self._refuse(call, self._refused[1], now)
        else:
            self.ring(call, self._acknowledge, now)

    def answer(self, answer: Answer, now: float) -> None:
        """Settle the ringing call, if there is one."""
        if self.call is None or self.connected:
            return
        if answer == "accept":
            self._accept(self.call)
        else:
            self._refuse(self.call, _REASONS[answer], now)
            self.hang_up()

    def hold(self) -> None:
        self.held = deque(maxlen=1)

    def resume(self, now: float, *, calling: bool) -> None:
        held, self.held, self.calling = self.held, None, calling
        for connect in held or ():
            self.receive(connect, now)

    def hang_up(self) -> None:
        if self.call is not None:
            self.call, self.connected, self.deadline = None, False, NEVER
            self.emit(events.Disconnected())

    def handle_timer(self, now: float) -> None:
        if now >= self.deadline:
            self.answer("refuse", now)

    def ring(self, call: Call, reply: Callable[[AckReason], None], now: float) -> None:
        """Put a new call to the policy. `reply` gets the answer, now or later."""
        self._reply = reply
        answer = "accept" if self.calling else self._decide(call)
        self.demand = None
        if answer == "accept":
            self._accept(call)
        elif answer == "ask":
            self.call, self.deadline = call, now + self.timers.ring
            self.emit(events.IncomingCall(call))
        else:
            self._refuse(call, _REASONS[answer], now)

    def alerted(self, talker: Talker, text: str) -> None:
        """Alerts pass do-not-disturb: they are how somebody who is barred asks for a call."""
        self.emit(events.Alerted(talker, text))

    def _decide(self, call: Call) -> Answer:
        answer = self._consult(call)
        if answer == "ask" and call.manual_answer_override:
            return "accept"
        if answer == "accept" and self.demand == "manual":
            return "ask"
        return "refuse" if answer == "ask" and self.demand == "auto" else answer

    def _consult(self, call: Call) -> Answer:
        if self.do_not_disturb:
            return "busy"
        try:
            answer = self.policy(call) if callable(self.policy) else self.policy
        except Exception:
            logger.exception("The answer policy failed; refusing the call")
            return "refuse"
        if answer not in ANSWERS:
            logger.error("The answer policy returned %r, not one of %s; refusing", answer, ANSWERS)
            return "refuse"
        return answer

    def _accept(self, call: Call) -> None:
        self.call, self.connected, self.deadline = call, True, NEVER
        self._reply(AckReason.ACCEPTED)
        self.emit(events.Connected(call))

    def _refuse(self, call: Call, reason: AckReason, now: float) -> None:
        self._refused = (call, reason, now + _REPEAT_WINDOW)
        self._reply(reason)

    def _acknowledge(self, reason: AckReason) -> None:
        self.send(tbcp.Ack(self.ssrc, Subtype.CONNECT, reason))

    def _describe(self, connect: tbcp.Connect) -> Call:
        inviter = None
        if connect.inviter_uri or connect.inviter_name:
            anonymous = connect.inviter_uri == ANONYMOUS_URI
            inviter = Talker(connect.inviter_uri, connect.inviter_name, anonymous=anonymous)
        return Call(
            inviter=inviter,
            session_uri=connect.session_uri,
            group_uri=connect.group_uri,
            group_name=connect.group_name,
            invited=connect.invited,
            session_type=connect.session_type,
            manual_answer_override=connect.manual_answer_override,
            dispatch=connect.dispatch and self.dispatch_capable,
            dispatcher_role=connect.dispatcher_role and self.dispatch_capable,
            subgroup=connect.subgroup and self.dispatch_capable,
            participants=connect.participants or None,
            restricted=bool(connect.restricted),
        )


def _same(a: Call, b: Call) -> bool:
    return a.session_uri == b.session_uri if a.session_uri else a == b
