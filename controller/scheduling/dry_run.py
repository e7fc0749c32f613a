"""`POST /plan`: what the scheduler would decide, with no effect on the cell."""

import asyncio
from dataclasses import replace

from controller.scheduling.runner import SchedulerRunner
from controller.state.cell import CellState
from controller.state.nodes import natural_order
from controller.state.requests import TrackedRequest
from tpmppo.model.snapshot import Node
from tpmppo.protocol.schedule import Decision, Reason

MAX_PLANS_AT_ONCE = 32


class DryRun:
    """It has a scheduler of its own, since a scheduler may keep state."""

    def __init__(self, cell: CellState, runner: SchedulerRunner) -> None:
        self._cell, self._runner = cell, runner
        self._runner_lock = asyncio.Lock()
        self._under_way = asyncio.Semaphore(MAX_PLANS_AT_ONCE)

    async def plan(self, requests: list[TrackedRequest], idle_names: list[str] | None) -> list[Decision]:
        """The requests' arrival times count from now, so they are 0 or less."""
        if self._under_way.locked():
            detail = f"{MAX_PLANS_AT_ONCE} plans are already being made. Ask again later."
            raise self._cell.rejection_error(Reason.OVERLOADED, detail)
        async with self._under_way, self._runner_lock:
            snapshot = self._cell.slots.snapshot(requests, self._nodes(idle_names), now_s=0.0)
            if idle_names is not None or not snapshot.arrivals_per_slot:
                snapshot.arrivals_per_slot = len(requests)
            return (await self._runner.decide(snapshot))[0]

    def _nodes(self, idle_names: list[str] | None) -> list[Node]:
        cell, ready = self._cell, self._cell.nodes.ready()
        if idle_names is None:
            return [cell.mode.view(node) for node in ready]
        views = {node.name: node for node in cell.description.stand_ins}
        shown = {*idle_names, *([node.name for node in ready] or views)}
        views |= {node.name: node.idle_view() for node in cell.nodes if node.has_hardware}
        names = sorted(shown & views.keys(), key=natural_order)
        return [replace(views[name], available=name in idle_names) for name in names]
