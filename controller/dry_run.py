"""`POST /plan`: what the scheduler would decide, with no effect on the cell."""

import asyncio
from dataclasses import replace

from controller.cell import Cell
from controller.decider import Decider
from controller.intake import as_call, check_node_names
from controller.registry import natural_order
from tpmppo.model.snapshot import Node, idle_nodes
from tpmppo.protocol.schedule import PlanAnswer, PlanRequest, Reason
from tpmppo.service.problems import Refusal

MAX_PLANS_AT_ONCE = 32


class DryRun:
    """It has a scheduler of its own, since a scheduler may keep state."""

    def __init__(self, cell: Cell, decider: Decider) -> None:
        self._cell, self._decider = cell, decider
        self._turn = asyncio.Lock()
        self._places = asyncio.Semaphore(MAX_PLANS_AT_ONCE)

    async def plan(self, asked: PlanRequest) -> PlanAnswer:
        cell = self._cell
        if self._places.locked():
            detail = f"{MAX_PLANS_AT_ONCE} plans are already being made. Ask again later."
            raise Refusal(429, Reason.OVERLOADED, detail, cell.retry_after)
        async with self._places, self._turn:
            calls = [as_call(cell, item, arrived_s=-item.waited_s) for item in asked.requests]
            snapshot = cell.snapshot(calls, self._nodes(asked.idle_nodes), now_s=0.0)
            if asked.idle_nodes is not None or not snapshot.arrivals_per_slot:
                snapshot.arrivals_per_slot = len(calls)
            return PlanAnswer(decisions=(await self._decider.decide(snapshot)).decisions)

    def _nodes(self, idle_names: list[str] | None) -> list[Node]:
        cell, scenario, now_s = self._cell, self._cell.scenario, self._cell.clock()
        ready = cell.registry.ready(now_s)
        if idle_names is None:
            return [member.view(now_s) for member in ready]
        check_node_names(cell, idle_names, "idle_nodes")
        # The scenario's hardware stands in for nodes that have not joined.
        nodes = {node.name: node for node in idle_nodes(scenario)}
        shown = {*idle_names, *([member.name for member in ready] or nodes)}
        nodes |= {member.name: view for member in cell.registry if (view := member.idle_view())}
        names = sorted(shown & nodes.keys(), key=natural_order)
        return [replace(nodes[name], available=name in idle_names) for name in names]
