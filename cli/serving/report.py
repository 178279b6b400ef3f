"""A server's answer to `poc admin`, from JSON into lines for a person."""

from collections.abc import Mapping
from typing import Any

import pocclient

_HEADINGS = ("GROUP", "USER", "NAME", "STATE", "ADDRESS", "LOSS UP", "LOSS DOWN", "ROUND TRIP")


def lines(reply: Mapping[str, Any]) -> list[str]:
    if "message" in reply:
        return [pocclient.printable(reply["message"])]
    rows = [
        _row(group["name"], member, _state(member, group))
        for group in reply["groups"]
        for member in group["members"]
    ]
    present = {row[1] for row in rows}
    others = [_row("-", device, "reachable") for device in reply["reachable"]]
    rows += [row for row in others if row[1] not in present]
    if not rows:
        return ["Nobody is online."]
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (_HEADINGS, *rows)]


def _state(member: Mapping[str, Any], group: Mapping[str, Any]) -> str:
    if member == group["talker"]:
        return "talking"
    if member in group["queue"]:
        return f"waiting #{group['queue'].index(member) + 1}"
    return "standby" if member["standby"] else "listening"


def _row(group: str, member: Mapping[str, Any], state: str) -> tuple[str, ...]:
    losses = [
        "-" if member[key] is None else f"{member[key]:.1%}" for key in ("loss_up", "loss_down")
    ]
    trip = "-" if member["round_trip"] is None else f"{member['round_trip'] * 1000:.0f} ms"
    texts = (group, member["user"], member["name"] or "-", state, member["address"] or "-")
    return (*map(pocclient.printable, texts), *losses, trip)
