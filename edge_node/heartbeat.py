"""The heartbeats of a node in its own process. They are its only calls to the controller."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from pydantic import ValidationError

from edge_node.node import EdgeNode
from tpmppo.errors import InputError
from tpmppo.protocol.internal import HEARTBEAT_PATH, HEARTBEAT_S, LEASE_S, Heartbeat, HeartbeatAnswer, Report
from tpmppo.service.client import NETWORK_ERRORS, HttpClient

log = logging.getLogger(__name__)

# The least gap between a busy node's heartbeats, which are costly: each lists every running request.
BUSY_GAP_S = 0.1
# A name is free again once the lease of the process that held it has run out.
_CLASH_TIMEOUT_S = 3 * LEASE_S
# How long a stopping node keeps its last reports for a controller that may be restarting.
_LAST_REPORTS_TIMEOUT_S = LEASE_S

# Gives the controller a heartbeat, and returns its answer, or None if there is none.
Send = Callable[[Heartbeat], Awaitable[HeartbeatAnswer | None]]


async def send_heartbeats(node: EdgeNode, send: Send, url: str, public_url: str) -> None:
    """Returns once the node has stopped, and the controller has its last reports or does not answer."""
    worker, changed, reports = node.worker, asyncio.Event(), list[Report]()

    def queue(report: Report) -> None:
        reports.append(report)
        changed.set()

    worker.on_change, worker.on_report = changed.set, queue
    stopped_at_s: float | None = None
    while True:
        changed.clear()
        heartbeat = Heartbeat(status=node.status(url, public_url), work=node.work(), reports=list(reports))
        sent_at_s = worker.clock()
        if answer := await send(heartbeat):
            del reports[: len(heartbeat.reports)]
            for request_id in answer.cancel:
                node.release(request_id)
            if answer.check_speed:
                node.check_speed()
        if heartbeat.status.state == "stopped":
            stopped_at_s = stopped_at_s or sent_at_s
            if not reports:
                return
            if worker.clock() - stopped_at_s >= _LAST_REPORTS_TIMEOUT_S:
                log.warning("Stopping with %d outcomes still unreported.", len(reports))
                return
        # Send again as soon as something changes, but after a failure wait out the whole interval.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(sent_at_s + HEARTBEAT_S - worker.clock()):
                await (changed if answer else asyncio.Event()).wait()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(sent_at_s + BUSY_GAP_S - worker.clock()):
                await worker.idle.wait()


class ControllerLink:
    """Sends heartbeats over HTTP, and logs what goes wrong."""

    def __init__(self, client: HttpClient, controller_url: str, clock: Callable[[], float]) -> None:
        self._client, self._controller_url, self._clock = client, controller_url, clock
        self._trouble: str | None = "The controller has not been reached yet."
        self._clashing_since_s: float | None = None

    async def send(self, heartbeat: Heartbeat) -> HeartbeatAnswer | None:
        answer = await self._ask(heartbeat)
        trouble = answer if isinstance(answer, str) else None
        if trouble != self._trouble:
            self._trouble = trouble
            log.info(trouble or f"Joined the controller at {self._controller_url}.")
        return None if isinstance(answer, str) else answer

    async def _ask(self, heartbeat: Heartbeat) -> HeartbeatAnswer | str:
        """The answer, or why there is none."""
        try:
            response = await self._client.call(self._controller_url + HEARTBEAT_PATH, heartbeat, LEASE_S)
        except NETWORK_ERRORS:
            return f"Cannot reach the controller at {self._controller_url}; trying on."
        if response.status == 401:
            raise InputError(
                f"The controller at {self._controller_url} refuses this node's secret. "
                "Give both the same --secret or --secret-file."
            )
        if response.status == 409:
            return self._clash(heartbeat.status.name)
        self._clashing_since_s = None
        try:
            return HeartbeatAnswer.model_validate_json(response.body if response.ok else b"")
        except ValidationError:
            return (
                f"{self._controller_url} answers a heartbeat with {response.status}. "
                "Check --controller-url, and that both run the same version."
            )

    def _clash(self, name: str) -> str:
        if self._clashing_since_s is None:
            self._clashing_since_s = self._clock()
        clash = f"Another running node has the name {name!r}."
        if self._clock() - self._clashing_since_s > _CLASH_TIMEOUT_S:
            raise InputError(f"{clash} Stop it, or choose another --name.")
        return f"{clash} Waiting for its lease to run out."
