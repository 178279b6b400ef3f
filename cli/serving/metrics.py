"""Prometheus metrics. No label comes from the network, so their number is bounded."""

import asyncio
import collections
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterator

from pocclient.server import GroupStatus

from ..running import Failure
from . import log
from .answering import MAX_REQUEST, Answerer
from .servers import Servers

try:
    import prometheus_client as prometheus
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError:
    raise Failure('Metrics need the extra. Run: pip install ".[metrics]"') from None

OTHER = "(other)"
"""The label of calls between users, and of groups that the team file does not name."""

_BY_GROUP = {
    "join": ("poc_joins", "Members who have joined."),
    "leave": ("poc_leaves", "Members who have left."),
    "turn": ("poc_turns", "Turns on the floor."),
}
_OVERALL = {
    "login_failed": ("poc_failed_logins", "Wrong user names and passwords."),
    "kick": ("poc_kicks", "Users who were kicked."),
    "reload": ("poc_reloads", "Reloads that were applied."),
    "reload_failed": ("poc_failed_reloads", "Reloads that were refused."),
}
_SUMS: dict[str, tuple[str, Callable[[GroupStatus], int]]] = {
    "poc_members": ("Clients in the group.", lambda group: len(group.members)),
    "poc_talkers": ("Clients that have the floor.", lambda group: group.talker is not None),
    "poc_queued": ("Clients that wait for the floor.", lambda group: len(group.queue)),
    "poc_dropped_datagrams": (
        "Bad datagrams since the group's session began.",
        lambda g: g.dropped,
    ),
}
_WORST = {
    "loss_up": ("poc_worst_loss_up_ratio", "The highest loss from a member."),
    "loss_down": ("poc_worst_loss_down_ratio", "The highest loss to a member."),
    "round_trip": ("poc_worst_round_trip_seconds", "The longest round trip to a member."),
}


class Metrics(logging.Handler, Collector):
    """Counts what is logged, and reads the rest from the servers' status."""

    def __init__(self, servers: Servers) -> None:
        super().__init__()
        self._servers = servers
        self._counts: collections.Counter[tuple[str, str | None]] = collections.Counter()

    def emit(self, record: logging.LogRecord) -> None:
        entry = log.entry_of(record)
        if entry and entry.event in _BY_GROUP:
            self._counts[entry.event, self._label(entry.group)] += 1
        else:
            self._counts[entry.event if entry else getattr(record, "event", ""), None] += 1

    def collect(self) -> Iterator[Metric]:
        status = self._servers.status()
        labelled: dict[str, list[GroupStatus]] = {n: [] for n in (*self._servers.groups, OTHER)}
        for group in status.groups:
            labelled[self._label(group.name)].append(group)
        for event, (name, meaning) in _OVERALL.items():
            yield CounterMetricFamily(name, meaning, self._counts[event, None])
        for event, (name, meaning) in _BY_GROUP.items():
            counter = CounterMetricFamily(name, meaning, labels=["group"])
            for label in labelled:
                counter.add_metric([label], self._counts[event, label])
            yield counter
        yield GaugeMetricFamily("poc_reachable", "Devices to call.", len(status.reachable))
        for name, (meaning, count) in _SUMS.items():
            gauge = GaugeMetricFamily(name, meaning, labels=["group"])
            for label, groups in labelled.items():
                gauge.add_metric([label], sum(map(count, groups)))
            yield gauge
        for figure, (name, meaning) in _WORST.items():
            gauge = GaugeMetricFamily(name, meaning, labels=["group"])
            for label, groups in labelled.items():
                values = (getattr(member, figure) for group in groups for member in group.members)
                if known := [value for value in values if value is not None]:
                    gauge.add_metric([label], max(known))
            yield gauge

    def _label(self, group: str | None) -> str:
        return group if group and group in self._servers.groups else OTHER


@contextlib.asynccontextmanager
async def serving(servers: Servers, host: str, port: int) -> AsyncIterator[str]:
    """Yield the URL. Answered on the servers' own loop, where their state holds still."""
    metrics, registry = Metrics(servers), prometheus.CollectorRegistry()
    registry.register(metrics)
    prometheus.ProcessCollector(registry=registry)

    async def answer(request: bytes) -> bytes:
        method, _, rest = request.partition(b" ")
        path = rest.partition(b" ")[0].partition(b"?")[0]
        status, body = "404 Not Found", b"Ask for GET /metrics.\n"
        if method in (b"GET", b"HEAD") and path in (b"/", b"/metrics"):
            status, body = "200 OK", prometheus.generate_latest(registry)
        head = f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        head += f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        return head.encode() + (b"" if method == b"HEAD" else body)

    answerer = Answerer(b"\r\n\r\n", answer)
    try:
        server = await asyncio.start_server(answerer, host, port, limit=MAX_REQUEST)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Failure(f"Cannot serve metrics on {host}, port {port}: {cause}.") from None
    source = logging.getLogger("pocclient")
    source.addHandler(metrics)
    try:
        ip, port = server.sockets[0].getsockname()[:2]
        yield f"http://{f'[{ip}]' if ':' in ip else ip}:{port}/metrics"
    finally:
        source.removeHandler(metrics)
        server.close()
        answerer.close()
