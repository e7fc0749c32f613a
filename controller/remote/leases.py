"""Nodes in other processes: each joins by a heartbeat, and is lost once its lease runs out without one."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable

from controller.remote.node import RemoteNode
from controller.state.cell import CellState
from controller.state.nodes import RegisteredNode
from tpmppo.protocol.internal import HEARTBEAT_S, LEASE_S, Heartbeat, HeartbeatAnswer, NodeStatus
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

FORGET_AFTER_S = 3600.0
_REMEMBERED_INSTANCES = 1024

log = logging.getLogger(__name__)


class Leases:
    def __init__(self, cell: CellState, connect: Callable[[NodeStatus], RemoteNode]) -> None:
        self._cell, self._connect = cell, connect
        self._remotes: dict[str, RemoteNode] = {}
        self._replaced: deque[str] = deque(maxlen=_REMEMBERED_INSTANCES)

    def heartbeat(self, heartbeat: Heartbeat) -> HeartbeatAnswer:
        """Take in a node's state and its reports. The answer names the requests to cancel."""
        cell, status = self._cell, heartbeat.status
        node, remote = self._registered(status)
        cell.nodes.update(status)
        node.down = status.state == "stopped"
        for report in heartbeat.reports:
            cell.reported(report)
        unwanted = remote.heard(heartbeat)
        if missing := remote.missing():
            # A proxied request goes missing if its call has ended up somewhere other than at this node.
            remote.drop(missing, Reason.UNREACHABLE)
        cell.lost(list(node.in_flight) if node.down else missing)
        check_speed, remote.speed_in_doubt = remote.speed_in_doubt, False
        return HeartbeatAnswer(cancel=unwanted, check_speed=check_speed)

    def expire(self) -> None:
        """Lose the nodes whose lease has run out, and forget those long gone."""
        for name, remote in list(self._remotes.items()):
            node, silent_s = self._cell.nodes[name], self._cell.clock() - remote.heard_s
            if node.down and silent_s >= FORGET_AFTER_S and not node.in_flight:
                self._cell.nodes.remove(name)
                del self._remotes[name]
            elif silent_s > LEASE_S:
                if not node.down:
                    log.warning("Node %r is down: no heartbeat for %g s", name, LEASE_S)
                self._lose(node, remote)

    async def watch(self) -> None:
        while True:
            slept_s = self._cell.clock()
            await asyncio.sleep(HEARTBEAT_S)
            # If the controller itself has stalled, heartbeats may be waiting unread. So skip this check.
            if self._cell.clock() - slept_s < LEASE_S / 2:
                self.expire()

    def _registered(self, status: NodeStatus) -> tuple[RegisteredNode, RemoteNode]:
        """The node that sent this status. A new process takes the place of an earlier one of its name."""
        if remote := self._remotes.get(status.name):
            holder = self._cell.nodes[status.name]
            if holder.status.instance == status.instance:
                return holder, remote
            # Two processes cannot listen at one address, so a new one at the same address is a restart.
            is_restart = holder.status.url == status.url and status.instance not in self._replaced
            if not (holder.down or is_restart):
                detail = f"Another running node, at {holder.status.url}, is named {status.name!r}. "
                raise ApiError(409, "name_clash", f"{detail}Give each node its own --name.")
            self._replaced.append(holder.status.instance)
            self._lose(holder, remote)
        log.info("Node %r joined from %s (%s engine)", status.name, status.url, status.engine)
        remote = self._remotes[status.name] = self._connect(status)
        return self._cell.nodes.add(status, remote), remote

    def _lose(self, node: RegisteredNode, remote: RemoteNode) -> None:
        node.down, request_ids = True, list(node.in_flight)
        remote.drop(request_ids, Reason.NODE_LOST)
        self._cell.lost(request_ids)
