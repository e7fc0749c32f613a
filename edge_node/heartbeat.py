"""The node's one line to the controller. It carries the node's state and its reports."""

import asyncio
import contextlib
import logging

import httpx
from pydantic import ValidationError

from edge_node.node import Node
from tpmppo.errors import InputError
from tpmppo.protocol.internal import HEARTBEAT_PATH, HEARTBEAT_S, LEASE_S, Heartbeat, HeartbeatAnswer

log = logging.getLogger(__name__)

# While other requests run, outcomes gather for this long, since each heartbeat lists all of those.
BUSY_GAP_S = 0.1
# A name is free again once the lease of the process that held it has run out.
_CLASH_PATIENCE_S = 3 * LEASE_S
# How long a stopping node keeps its last reports for a controller that may be restarting.
_LAST_REPORTS_S = LEASE_S


class Heartbeats:
    def __init__(
        self, node: Node, client: httpx.AsyncClient, controller_url: str, url: str, public_url: str
    ) -> None:
        self._node, self._client, self._controller_url = node, client, controller_url
        self._urls = url, public_url
        self._trouble: str | None = "The controller has not been reached yet."
        self._clashing_since_s: float | None = None

    async def run(self) -> None:
        """Returns once the node has stopped, and has said so or has nobody to say it to."""
        worker = self._node.worker
        stopped_at_s: float | None = None
        while True:
            worker.news.clear()
            heartbeat = self._node.heartbeat(*self._urls)
            sent_at_s = worker.clock()
            heard = await self._send(heartbeat)
            if heartbeat.state == "stopped":
                stopped_at_s = stopped_at_s or sent_at_s
                if not worker.reports:
                    return
                if worker.clock() - stopped_at_s >= _LAST_REPORTS_S:
                    log.warning(
                        "Stopping with %d outcomes that the controller has not had.", len(worker.reports)
                    )
                    return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(sent_at_s + HEARTBEAT_S - worker.clock()):
                    await (worker.news if heard else asyncio.Event()).wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(sent_at_s + BUSY_GAP_S - worker.clock()):
                    await worker.idle.wait()

    async def _send(self, heartbeat: Heartbeat) -> bool:
        try:
            async with asyncio.timeout(LEASE_S):
                url = self._controller_url + HEARTBEAT_PATH
                response = await self._client.post(url, content=heartbeat.model_dump_json())
        except (httpx.HTTPError, TimeoutError):
            return self._note(f"Cannot reach the controller at {self._controller_url}; trying on.")
        if response.status_code == 401:
            raise InputError(
                f"The controller at {self._controller_url} refuses this node's secret. "
                "Give both the same --secret or --secret-file."
            )
        if response.status_code == 409:
            return self._clash()
        self._clashing_since_s = None
        try:
            answer = HeartbeatAnswer.model_validate_json(response.raise_for_status().content)
        except (httpx.HTTPStatusError, ValidationError):
            return self._note(
                f"{self._controller_url} answers a heartbeat with {response.status_code}. "
                "Check --controller-url, and that both run the same version."
            )
        self._node.heard(heartbeat, answer)
        return self._note(None)

    def _clash(self) -> bool:
        worker = self._node.worker
        if self._clashing_since_s is None:
            self._clashing_since_s = worker.clock()
        clash = f"Another running node has the name {worker.name!r}."
        if worker.clock() - self._clashing_since_s > _CLASH_PATIENCE_S:
            raise InputError(f"{clash} Stop it, or choose another --name.")
        return self._note(f"{clash} Waiting for its lease to run out.")

    def _note(self, trouble: str | None) -> bool:
        """Log changes only, and return whether all is well."""
        if trouble != self._trouble:
            self._trouble = trouble
            log.info(trouble or f"Joined the controller at {self._controller_url}.")
        return trouble is None
