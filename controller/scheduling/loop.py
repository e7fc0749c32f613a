"""The slot loop: close the slot, decide, announce. It also expires the nodes' leases."""

import asyncio
import contextlib
import logging

from controller.monitoring.metrics import ControllerMetrics
from controller.scheduling.runner import SchedulerRunner
from controller.state.cell import CellState, Dispatch
from tpmppo.protocol.internal import ANNOUNCE_PATH, HEARTBEAT_S, LEASE_S
from tpmppo.protocol.schedule import Reason
from tpmppo.service.client import NETWORK_ERRORS, HttpClient

DRAIN_TIMEOUT_S = 30.0
_POLL_S = 0.02

log = logging.getLogger(__name__)


class SlotLoop:
    def __init__(
        self, cell: CellState, runner: SchedulerRunner, metrics: ControllerMetrics, client: HttpClient
    ) -> None:
        self._cell, self._runner, self._metrics, self._client = cell, runner, metrics, client

    async def run(self) -> None:
        cell, slot_s = self._cell, self._cell.scenario.slot_s
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch_leases())
            ends_s = cell.clock() + slot_s
            while True:
                await asyncio.sleep(ends_s - cell.clock())
                slot = cell.close_slot()
                decisions, fallback_cause = await self._runner.decide(slot.snapshot)
                # Each node on its own, so that one which hangs delays no other.
                for dispatch in cell.commit(slot, decisions):
                    tasks.create_task(self._announce(dispatch))
                took_s, missed = cell.clock() - slot.closed_s, max(int((cell.clock() - ends_s) / slot_s), 0)
                self._metrics.slot_decided(len(decisions), took_s, fallback_cause, overran=missed > 0)
                ends_s += (missed + 1) * slot_s

    async def drain(self) -> None:
        """Take nothing new, and wait for what has been taken."""
        self._cell.draining = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_TIMEOUT_S):
                while self._cell.open_requests:  # noqa: ASYNC110  (once in a process, so polling will do)
                    await asyncio.sleep(_POLL_S)
        for request in self._cell.waiting.in_arrival_order():
            self._cell.reject(request, Reason.SHUTTING_DOWN)

    async def _announce(self, dispatch: Dispatch) -> None:
        url, status = dispatch.node.heartbeat.url + ANNOUNCE_PATH, None
        try:
            status = (await self._client.call(url, dispatch.announcement, LEASE_S)).status
        except NETWORK_ERRORS as error:
            log.warning("Cannot reach node %r at %s: %s", dispatch.node.name, url, type(error).__name__)
        if status and status < 300:
            self._cell.announcement_accepted(dispatch)
        else:
            self._cell.announcement_failed(dispatch, refused=status == 409)

    async def _watch_leases(self) -> None:
        while True:
            slept_s = self._cell.clock()
            await asyncio.sleep(HEARTBEAT_S)
            # If the controller itself has stalled, heartbeats may be waiting unread. So skip this check.
            if self._cell.clock() - slept_s < LEASE_S / 2:
                self._cell.expire_leases()
