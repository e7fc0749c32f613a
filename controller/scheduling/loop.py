"""The slot loop: take a snapshot, let the scheduler decide, and carry its decisions out."""

import asyncio
import contextlib
import logging

from controller.monitoring.metrics import ControllerMetrics
from controller.scheduling.runner import SchedulerRunner
from controller.state.cell import CellState, Dispatch
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError

_POLL_S = 0.02

log = logging.getLogger(__name__)


class SlotLoop:
    def __init__(self, cell: CellState, runner: SchedulerRunner, metrics: ControllerMetrics) -> None:
        self._cell, self._runner, self._metrics = cell, runner, metrics

    async def run(self) -> None:
        cell, slot_s = self._cell, self._cell.description.slot_s
        async with asyncio.TaskGroup() as tasks:
            async for due_s in cell.mode.moments(cell.decision_due, cell.waiting):
                slot = cell.close_slot()
                predict = cell.keeps_forecasts or any(map(cell.is_announced, slot.requests))
                decisions, fallback_cause = await self._runner.decide(slot.snapshot, predict=predict)
                for dispatch in cell.commit(slot, decisions, bool(fallback_cause)):
                    tasks.create_task(self._announce(dispatch))  # So a node that hangs delays no other.
                took_s, overran = cell.clock() - slot.closed_s, cell.clock() > due_s + slot_s
                self._metrics.slot_decided(len(decisions), took_s, fallback_cause, overran)

    async def drain(self, timeout_s: float) -> None:
        """Take nothing new, and wait for what has been taken. What still waits at the end is rejected."""
        self._cell.draining = True
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    while self._cell.open_requests:  # noqa: ASYNC110  (once in a process, so polling will do)
                        await asyncio.sleep(_POLL_S)
        finally:
            self._cell.stopped = True
            for request in list(self._cell.waiting):
                self._cell.reject(request, Reason.SHUTTING_DOWN)

    async def _announce(self, dispatch: Dispatch) -> None:
        try:
            await dispatch.node.api.announce(dispatch.announcement)
        except ApiError as error:
            if error.status != 409:
                log.warning("Node %r took no announcement. %s", dispatch.node.name, error)
            self._cell.announcement_failed(dispatch, error)
        else:
            self._cell.announcement_accepted(dispatch)
