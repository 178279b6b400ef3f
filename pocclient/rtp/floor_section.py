"""The section of an SDP that describes floor control: `m=application PORT udp TBCP`."""

from dataclasses import replace

from ..model import FloorTerms
from ..tbcp import Priority
from . import sdp
from .sdp import Section


def find(sections: list[Section]) -> Section | None:
    return next((section for section in sections if section.is_floor and section.port), None)


def describe(port: int, terms: FloorTerms) -> Section:
    parameters = {
        "queuing": int(terms.queuing),
        "tb_priority": int(terms.max_priority),
        "timestamp": int(terms.timestamps),
        "tb_granted": 0,
    }
    fmtp = sdp.describe_parameters("TBCP", parameters)
    return Section("application", port, "udp", ["TBCP"], attributes=[fmtp])


def grants(floor: Section | None) -> bool:
    return floor is not None and floor.parameters("TBCP").get("tb_granted") == "1"


def granting(section: Section, granted: bool) -> Section:
    if not (section.is_floor and section.port):
        return section
    parameters = section.parameters("TBCP") | {"tb_granted": str(int(granted))}
    return replace(section, attributes=[sdp.describe_parameters("TBCP", parameters)])


def common_terms(ours: FloorTerms, section: Section) -> FloorTerms:
    theirs = section.parameters("TBCP")
    levels = {str(priority.value): priority for priority in Priority}
    ceiling = levels.get(theirs.get("tb_priority", ""), Priority.NORMAL)
    return FloorTerms(
        queuing=ours.queuing and theirs.get("queuing") == "1",
        max_priority=min(ours.max_priority, ceiling),
        timestamps=ours.timestamps and theirs.get("timestamp") == "1",
        states_priority="tb_priority" in theirs,
    )
