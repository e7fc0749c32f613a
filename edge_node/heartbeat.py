"""The node's heartbeats, its only calls to the controller. They carry its state and its reports."""

import asyncio
import contextlib
import logging

from pydantic import ValidationError

from edge_node.node import EdgeNode
from tpmppo.errors import InputError
from tpmppo.protocol.internal import HEARTBEAT_PATH, HEARTBEAT_S, LEASE_S, Heartbeat, HeartbeatAnswer
from tpmppo.service.client import NETWORK_ERRORS, HttpClient

log = logging.getLogger(__name__)

# The least gap between a busy node's heartbeats, which are costly: each lists every running request.
BUSY_GAP_S = 0.1
# A name is free again once the lease of the process that held it has run out.
_CLASH_TIMEOUT_S = 3 * LEASE_S
# How long a stopping node keeps its last reports for a controller that may be restarting.
_LAST_REPORTS_TIMEOUT_S = LEASE_S


class Heartbeats:
    def __init__(
        self, node: EdgeNode, client: HttpClient, controller_url: str, url: str, public_url: str
    ) -> None:
        self._node, self._client, self._controller_url = node, client, controller_url
        self._urls = url, public_url
        self._trouble: str | None = "The controller has not been reached yet."
        self._clashing_since_s: float | None = None

    async def run(self) -> None:
        """Returns once the node has stopped, and the controller has its last reports or does not answer."""
        worker = self._node.worker
        stopped_at_s: float | None = None
        while True:
            worker.changed.clear()
            heartbeat = self._node.heartbeat(*self._urls)
            sent_at_s = worker.clock()
            heard = await self._send(heartbeat)
            if heartbeat.state == "stopped":
                stopped_at_s = stopped_at_s or sent_at_s
                if not worker.reports:
                    return
                if worker.clock() - stopped_at_s >= _LAST_REPORTS_TIMEOUT_S:
                    log.warning("Stopping with %d outcomes still unreported.", len(worker.reports))
                    return
            # Send again as soon as something changes, but after a failure wait out the whole interval.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(sent_at_s + HEARTBEAT_S - worker.clock()):
                    await (worker.changed if heard else asyncio.Event()).wait()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(sent_at_s + BUSY_GAP_S - worker.clock()):
                    await worker.idle.wait()

    async def _send(self, heartbeat: Heartbeat) -> bool:
        try:
            response = await self._client.call(self._controller_url + HEARTBEAT_PATH, heartbeat, LEASE_S)
        except NETWORK_ERRORS:
            return self._note(f"Cannot reach the controller at {self._controller_url}; trying on.")
        if response.status == 401:
            raise InputError(
                f"The controller at {self._controller_url} refuses this node's secret. "
                "Give both the same --secret or --secret-file."
            )
        if response.status == 409:
            return self._clash()
        self._clashing_since_s = None
        try:
            answer = HeartbeatAnswer.model_validate_json(response.body if response.ok else b"")
        except ValidationError:
            return self._note(
                f"{self._controller_url} answers a heartbeat with {response.status}. "
                "Check --controller-url, and that both run the same version."
            )
        self._node.heard(heartbeat, answer)
        return self._note(None)

    def _clash(self) -> bool:
        worker = self._node.worker
        if self._clashing_since_s is None:
            self._clashing_since_s = worker.clock()
        clash = f"Another running node has the name {worker.name!r}."
        if worker.clock() - self._clashing_since_s > _CLASH_TIMEOUT_S:
            raise InputError(f"{clash} Stop it, or choose another --name.")
        return self._note(f"{clash} Waiting for its lease to run out.")

    def _note(self, trouble: str | None) -> bool:
        """Log changes only, and return whether all is well."""
        if trouble != self._trouble:
            self._trouble = trouble
            log.info(trouble or f"Joined the controller at {self._controller_url}.")
        return trouble is None
