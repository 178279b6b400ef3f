"""The direct server and the SIP server of one `poc serve`, steered as one."""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import pocclient
from pocclient import server
from pocclient.server import GroupStatus, Status

from ..running import Failure
from .log import logger
from .plan import Plan

if TYPE_CHECKING:
    from pocclient import sip

FIXED_AT_START = {"host", "sip_port", "tls_port", "public_host", "media_ports"}
FIXED_AT_START |= {"metrics_host", "metrics_port", "log_json"}


class Servers:
    def __init__(self, plan: Plan, read_plan: Callable[[], Plan]) -> None:
        self.groups: Collection[str] = ()
        """The names that the operator chose, as opposed to those that callers make up."""
        self._started_with = plan.settings
        self._plan, self._read_plan = plan, read_plan
        self._direct: server.Server | None = None
        self._sip: sip.Server | None = None
        self._reloading = asyncio.Lock()

    @property
    def has_files(self) -> bool:
        return bool(self._plan.directory or self._plan.tls)

    async def start(self, stack: contextlib.AsyncExitStack) -> dict[str, object]:
        """Return where each listens, by what to call it."""
        plan, settings = self._plan, self._plan.settings
        places: dict[str, object] = {}
        if plan.directory is None:
            self._direct = direct = await stack.enter_async_context(
                server.serve(
                    settings.host,
                    settings.port,
                    control_port=settings.control_port,
                    standby_port=settings.standby_port,
                    policy=plan.policy,
                )
            )
            places["Listening on"] = direct.address
            places["RTCP and TBCP also on port"] = direct.control_port
            places["Standby clients on"] = direct.standby_address
        if settings.uses_sip:
            from pocclient import sip  # An optional extra.

            self._sip = await stack.enter_async_context(
                sip.serve(
                    settings.host,
                    settings.sip_port,
                    tls_port=settings.tls_port or 0,
                    tls=plan.tls,
                    directory=plan.directory,
                    policy=plan.policy,
                    public_host=settings.public_host,
                    media_ports=settings.media_ports,
                )
            )
            places["SIP over UDP and TCP on"] = self._sip.address
            places["SIP over TLS on"] = self._sip.tls_address
        self._adopt(plan)
        return {label: place for label, place in places.items() if place is not None}

    def status(self) -> Status:
        parts = [each.status() for each in (self._direct, self._sip) if each]
        groups = tuple(group for part in parts for group in part.groups)
        return Status(groups, tuple(device for part in parts for device in part.reachable))

    def kick(self, user: str) -> str:
        servers = [each for each in (self._direct, self._sip) if each]
        refusals = []
        for each in servers:
            try:
                each.kick(user if each is self._direct else _user_called(user, each.status()))
            except pocclient.InvalidArgument as refusal:
                refusals.append(refusal)
        if len(refusals) == len(servers):
            raise refusals[0]
        lasting = " To keep them out, use `poc team remove`." if self._plan.directory else ""
        return f"Kicked {user}.{lasting}"

    def revoke(self, name: str | None) -> str:
        """Without a name, in the one group that has a talker."""
        busy = [group for group in self.status().groups if group.talker]
        chosen = [group for group in busy if name in (None, group.name)]
        if len(chosen) > 1 and name is None:
            raise Failure(f"Name one of the groups: {', '.join(group.name for group in busy)}.")
        if not chosen and name not in (None, *self.groups, *(g.name for g in self.status().groups)):
            raise Failure(f"There is no group {name!r}. See `poc admin status`.")
        if not chosen:
            return "Nobody has the floor."
        self._revoke(chosen[0])
        logger.info("Revoked the floor in %s", chosen[0].name, extra={"event": "revoke"})
        return f"Revoked the floor in {chosen[0].name}."

    async def reload(self) -> str:
        """Apply the files as they are now. Raises Failure, with nothing changed, if one is bad."""
        if not self.has_files:
            raise Failure("This server has neither --config nor --cert, so nothing to reload.")
        async with self._reloading:
            try:
                # In a thread, since a slow disk or a long file must not be heard.
                plan = await asyncio.to_thread(self._read_plan)
            except (Failure, pocclient.PocError) as error:
                message = f"Not reloaded, and nothing has changed. {error}"
                logger.error("%s", message, extra={"event": "reload_failed"})
                raise Failure(message) from None
            assert self._sip is not None
            tls = plan.tls if self._sip.tls_address else None
            self._sip.reload(plan.directory, tls=tls, policy=plan.policy)
            message = " ".join(["Reloaded.", *self._cautions(plan)])
            self._adopt(plan)
        logger.info("%s", message, extra={"event": "reload"})
        return message

    def _revoke(self, group: GroupStatus) -> None:
        if self._direct and group == self._direct.status().groups[0]:
            self._direct.revoke()
        elif self._sip:
            self._sip.revoke(group.name)

    def _adopt(self, plan: Plan) -> None:
        self._plan = plan
        if plan.directory:
            self.groups = plan.directory.groups.keys()
        elif self._direct:
            self.groups = [group.name for group in self._direct.status().groups]

    def _cautions(self, plan: Plan) -> list[str]:
        cautions = []
        if late := [
            k for k in plan.settings.differences(self._started_with) if k in FIXED_AT_START
        ]:
            cautions.append(f"It takes a restart to change {', '.join(late)}.")
        if self._plan.fingerprint not in (None, plan.fingerprint):
            advice = "Members who came by `poc join` need a new line from `poc team invite`"
            cautions.append(f"The certificate is new. {advice} before they next connect.")
        return cautions


def _user_called(name: str, status: Status) -> str:
    """The status also shows names that are no user names. One will do, if only one user has it."""
    online = [*status.reachable, *(member for group in status.groups for member in group.members)]
    if any(member.user.partition(":")[2].startswith(f"{name}@") for member in online):
        return name
    users = sorted({member.user for member in online if member.name == name})
    if len(users) > 1:
        raise Failure(f"Several users are called {name}. Choose from {', '.join(users)}.")
    return users[0] if users else name
