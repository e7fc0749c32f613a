"""The slot loop: take a snapshot, decide, announce. It also expires the nodes' leases."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator

from controller.monitoring.metrics import ControllerMetrics
from controller.node_api import ApiOf
from controller.scheduling.runner import SchedulerRunner
from controller.state.cell import CellState, Dispatch
from tpmppo.protocol.internal import HEARTBEAT_S, LEASE_S
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

DRAIN_TIMEOUT_S = 30.0
_POLL_S = 0.02
# Beyond a short burst, deciding gets this share of the time. Requests then gather, and streams flow on.
_DECIDING_SHARE, _BURST_S = 0.33, 0.05

log = logging.getLogger(__name__)


class SlotLoop:
    def __init__(
        self, cell: CellState, runner: SchedulerRunner, metrics: ControllerMetrics, api_of: ApiOf
    ) -> None:
        self._cell, self._runner, self._metrics, self._api_of = cell, runner, metrics, api_of

    async def run(self) -> None:
        cell = self._cell
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch_leases())
            async for due_s in self._slot_ends() if cell.scenario.batching == "static" else self._events():
                slot = cell.close_slot()
                predict = cell.scenario.batching == "static" or not all(r.proxied for r in slot.requests)
                decisions, fallback_cause = await self._runner.decide(slot.snapshot, predict=predict)
                for dispatch in cell.commit(slot, decisions):
                    if dispatch.carried:
                        cell.announcement_accepted(dispatch)
                    else:  # Each node on its own, so that one which hangs delays no other.
                        tasks.create_task(self._announce(dispatch))
                took_s, overran = cell.clock() - slot.closed_s, cell.clock() > due_s + cell.scenario.slot_s
                self._metrics.slot_decided(len(decisions), took_s, fallback_cause, overran)

    async def drain(self) -> None:
        """Take nothing new, and wait for what has been taken."""
        self._cell.draining = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_TIMEOUT_S):
                while self._cell.open_requests:  # noqa: ASYNC110  (once in a process, so polling will do)
                    await asyncio.sleep(_POLL_S)
        for request in self._cell.waiting.in_arrival_order():
            self._cell.reject(request, Reason.SHUTTING_DOWN)

    async def _slot_ends(self) -> AsyncIterator[float]:
        """Static batching decides as each slot ends. One that has passed meanwhile is skipped."""
        clock, slot_s = self._cell.clock, self._cell.scenario.slot_s
        ends_s = clock() + slot_s
        while True:
            await asyncio.sleep(ends_s - clock())
            yield ends_s
            ends_s += (max(int((clock() - ends_s) / slot_s), 0) + 1) * slot_s

    async def _events(self) -> AsyncIterator[float]:
        """Continuous batching decides on arrival, and for held requests when one ends or after a slot."""
        cell, slot_s, rested_s = self._cell, self._cell.scenario.slot_s, -math.inf
        while True:
            timer = (
                asyncio.get_running_loop().call_later(slot_s, cell.decision_due.set) if cell.waiting else None
            )
            await cell.decision_due.wait()
            if timer:
                timer.cancel()
            if (rest_s := rested_s - cell.clock()) > 0:
                await asyncio.sleep(rest_s)
            yield (started_s := cell.clock())
            rested_s = max(rested_s, started_s - _BURST_S) + (cell.clock() - started_s) / _DECIDING_SHARE
            rested_s = min(rested_s, cell.clock() + slot_s)

    async def _announce(self, dispatch: Dispatch) -> None:
        try:
            await self._api_of(dispatch.node).announce(dispatch.announcement)
        except ApiError as error:
            if not (refused := error.status == 409):
                log.warning("Node %r took no announcement. %s", dispatch.node.name, error)
            self._cell.announcement_failed(dispatch, refused=refused)
        else:
            self._cell.announcement_accepted(dispatch)

    async def _watch_leases(self) -> None:
        while True:
            slept_s = self._cell.clock()
            await asyncio.sleep(HEARTBEAT_S)
            # If the controller itself has stalled, heartbeats may be waiting unread. So skip this check.
            if self._cell.clock() - slept_s < LEASE_S / 2:
                self._cell.expire_leases()
