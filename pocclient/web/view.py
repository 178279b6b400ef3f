"""What the page shows, as JSON. The page puts every text here on the screen as text."""

import math
from dataclasses import dataclass

from .. import Session, Talker, events, printable
from .playback import Playback, Recent

Json = dict[str, object]

_CANCELLED = {
    events.CancelCause.TIMED_OUT: "The server did not answer. Try again.",
    events.CancelCause.DEQUEUED: "You lost your place in the queue. Try again.",
    events.CancelCause.NOT_CONNECTED: "You cannot talk until the server is back.",
}


@dataclass(frozen=True)
class Notice:
    """A tone by its name in tones.js, and words to show for a while."""

    tone: str
    text: str = ""


def notice_for(event: events.Event) -> Notice | None:
    match event:
        case events.Granted() | events.Offered():
            return Notice("go-ahead")
        case events.TimeAlmostUp():
            return Notice("time nearly up")
        case events.Denied(reason, phrase):
            said = f" The server says: {printable(phrase)}" if phrase else ""
            return Notice("denied", reason.sentence + said)
        case events.Cancelled(cause) if cause in _CANCELLED:
            return Notice("denied", _CANCELLED[cause])
        case events.Revoked(reason):
            return Notice("revoked", reason.sentence)
        case events.Released(undelivered) if undelivered:
            return Notice("revoked", f"{undelivered:.1f} s of your words never reached the server.")
        case events.Alerted():
            return Notice("ring")
        case events.Overflow("bursts", missed):
            return Notice("denied", f"{missed} messages were missed.")
    return None


def of_session(session: Session) -> Json:
    talker, time_left = session.talker, session.time_left
    return {
        "state": session.state.value,
        "me": _label(session.me),
        "talker": talker and _label(talker),
        "members": sorted(map(_label, session.members), key=str.casefold),
        "timeLeft": None if time_left is None else math.ceil(time_left),
        "retryAfter": math.ceil(session.retry_after),
        "encrypted": session.encrypted,
    }


def of_playback(playback: Playback) -> Json:
    live, replaying = playback.live, playback.replaying
    return {
        "live": live and _of_burst(live) | {"behind": round(live.burst.behind, 1)},
        "replaying": replaying and replaying.number,
        "recent": [
            _of_burst(each) | {"seconds": round(each.burst.duration, 1)}
            for each in reversed(playback.recent)
        ],
    }


def of_alert(number: int, alert: events.Alerted) -> Json:
    return {"number": number, "talker": _label(alert.talker), "text": printable(alert.text)}


def _of_burst(recent: Recent) -> Json:
    return {
        "number": recent.number,
        "talker": _label(recent.burst.talker),
        "started": recent.burst.started.timestamp(),
        "late": recent.burst.late,
    }


def _label(talker: Talker) -> str:
    return str(talker).removeprefix("sip:").removeprefix("sips:") or "unknown"
