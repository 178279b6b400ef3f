"""The server's log, as lines for people or as JSON."""

import dataclasses
import datetime
import json
import logging

import pocclient
from pocclient.server import JournalEntry

logger = logging.getLogger("pocclient.serve")


def entry_of(record: logging.LogRecord) -> JournalEntry | None:
    entry = getattr(record, "entry", None)
    return entry if isinstance(entry, JournalEntry) else None


def format_as(*, as_json: bool) -> None:
    for handler in logging.getLogger().handlers:
        handler.setFormatter(_Json() if as_json else _Text())


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        """Further lines, as of a traceback, are indented so that none can pass for an entry."""
        lines = map(pocclient.printable, super().format(record).split("\n"))
        return f"{_time(record)} " + "\n    ".join(lines)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = entry_of(record)
        facts = dataclasses.asdict(entry) if entry else {"event": getattr(record, "event", "log")}
        said = {"level": record.levelname.lower(), "message": super().format(record)}
        return json.dumps({"time": _time(record)} | facts | said)


def _time(record: logging.LogRecord) -> str:
    moment = datetime.datetime.fromtimestamp(record.created, datetime.UTC).astimezone()
    return moment.isoformat(timespec="milliseconds")
